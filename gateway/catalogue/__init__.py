"""Each connection's catalogue: fetched once, published through the store, read in process.

adapter → draft → indexer → shelf (the store) → Catalogue → View (one programme) → pages
"""

from gateway.catalogue.catalogue import Catalogue, Choice
from gateway.catalogue.catalogues import Catalogues
from gateway.catalogue.draft import build_catalogue
from gateway.catalogue.view import View

__all__ = ["Catalogue", "Catalogues", "Choice", "View", "build_catalogue"]
