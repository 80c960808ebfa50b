"""Each connection's catalogue: fetched once, published through the store, read in process.

adapter → builder → index → repository (the store) → Catalogue → View (one programme) → pages
"""

from gateway.catalogue.builder import build_catalogue
from gateway.catalogue.service import CatalogueService
from gateway.catalogue.snapshot import Catalogue, Choice
from gateway.catalogue.view import View

__all__ = ["Catalogue", "CatalogueService", "Choice", "View", "build_catalogue"]
