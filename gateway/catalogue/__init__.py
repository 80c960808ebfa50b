"""Each connection's catalogue: fetched once, published through the store, read in process.

adapter → draft → indexer → shelf (the store) → Catalogue → View (one programme) → pages
"""

from gateway.catalogue.builder import build_catalogue
from gateway.catalogue.service import Catalogues
from gateway.catalogue.snapshot import Catalogue, Choice
from gateway.catalogue.view import View

__all__ = ["Catalogue", "Catalogues", "Choice", "View", "build_catalogue"]
