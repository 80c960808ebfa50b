"""Products that a full fetch no longer has. Some losses need a second fetch to confirm them."""

from datetime import UTC, datetime

import structlog

from gateway.catalogue.builder import CatalogueBuilder
from gateway.catalogue.repository import RefreshState
from gateway.catalogue.snapshot import Catalogue
from gateway.connections import Connection
from schemas.catalogue import CatalogueLoss

# Seconds for which scheduled refreshes leave a large loss on show, however often they run.
SHOWN_FOR = 3600

log = structlog.get_logger()


async def confirm_losses(
    connection: Connection, builder: CatalogueBuilder, previous: Catalogue, state: RefreshState
) -> CatalogueLoss | None:
    """Adds to `builder` what a second fetch brings back. Returns a loss that is still large."""

    def large_loss(missing: int) -> CatalogueLoss | None:
        sections = sorted(set(state.sections) - builder.sections)
        over_share = missing * 100 > previous.size * connection.settings.catalogue_max_loss
        at = datetime.fromtimestamp(state.tried_at, UTC)
        large = missing and (over_share or sections)
        return CatalogueLoss(at, missing, previous.size, sections) if large else None

    at_first = await builder.count_missing(previous)
    if not (large_loss(at_first) or (at_first and connection.adapter.catalogue_is_paged)):
        return None
    await builder.take(connection.adapter.fetch_catalogue(), again=True)
    missing = await builder.count_missing(previous)
    if missing < at_first:
        log.info("catalogue_products_found", connection=connection.name, found=at_first - missing)
    if loss := large_loss(missing):
        facts = {"lost": missing, "before": loss.before, "sections": loss.sections}
        log.warning("catalogue_shrank", connection=connection.name, **facts)
    return loss


def still_shown(state: RefreshState) -> CatalogueLoss | None:
    """The last large loss, unless it is old by the time of this attempt."""
    loss = state.loss
    return loss if loss and state.tried_at < loss.at.timestamp() + SHOWN_FOR else None
