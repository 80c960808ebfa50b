"""The generic probes of a catalogue."""

from collections import Counter
from collections.abc import Iterator
from datetime import UTC, datetime

from gateway.tools.probe.failures import failed
from providers.listings import Listing, Offer
from providers.probing import NO_SETTING, Evidence, NotTested, ProbeResult, confirmed, contradicted
from schemas.catalogue import Variant


class CatalogueProbes:
    """The probes that fetch a provider's catalogue and judge what came."""

    def __init__(self, evidence: Evidence) -> None:
        self._evidence = evidence
        # Each skipped product's id at the provider, and the reason.
        self._skipped: list[tuple[str | None, str]] = []
        self.error: Exception | None = None

    async def loads(self) -> ProbeResult:
        evidence = self._evidence
        start = len(evidence.exchanges)
        try:
            async for batch in evidence.adapter.fetch_catalogue():
                evidence.listings += batch.listings
                # An adapter may count a product without naming it.
                ids, reasons = iter(batch.skipped_ids), iter(batch.skip_reasons)
                self._skipped += (
                    (next(ids, None), next(reasons, "no reason given"))
                    for _ in range(batch.skipped)
                )
        except Exception as error:
            self.error = error
            fix = "check the credentials' permissions, and catalogue_timeout"
            return failed("it could not be read", error, evidence.exchanges[start:], fix=fix)
        on_sale = sum(any(_is_on_sale(*x) for x in _choices(each)) for each in evidence.listings)
        found = f"{len(evidence.listings)} products were read, and {on_sale} are on sale"
        if on_sale:
            return confirmed(found)
        return contradicted(found, fix="check the settings that choose products, and the account")

    async def products(self) -> ProbeResult:
        listings, free_skus = self._evidence.listings, self._evidence.adapter.settings.free_skus
        faults = [(f"product {id or 'with no id'}", f"skipped: {why}") for id, why in self._skipped]
        faults += [fault for listing in listings for fault in _unpriced(listing, free_skus)]
        ids = Counter(each.id for listing in listings for each in listing.product.variants)
        faults += [
            (f"SKU {variant.sku}", "shares its variant id with another")
            for listing in listings
            for variant in listing.product.variants
            if ids[variant.id] > 1
        ]
        if faults:
            counts = Counter(why for _, why in faults)
            return contradicted(
                "; ".join(f"{count} {why}" for why, count in counts.most_common()),
                fix="see the adapter's own probes for a setting; else ask the vendor about each",
                examples=(f"{which}: {why}" for which, why in faults),
            )
        if self.error or not listings:
            raise NotTested("no whole catalogue was read")
        return confirmed(f"none was skipped, and all {ids.total()} variants have a price")


async def paging(page_counts: list[int], errors: list[Exception]) -> ProbeResult:
    """Judges the paging of every numbered list that was read, of products and orders alike."""
    faults = ("empty_page", "repeated_page", "too_many_pages", "truncated")
    for error in errors:
        if getattr(error, "code", None) in faults:
            return failed("a list's pages do not add up", error, [], fix=NO_SETTING)
    if not page_counts:
        raise NotTested("no list was read in numbered pages")
    if (most := max(page_counts)) < 2:
        raise NotTested("every list fitted on one page")
    return confirmed(f"a list of {most} pages ended, with no page empty or repeated")


def _choices(listing: Listing) -> Iterator[tuple[Variant, Offer]]:
    return zip(listing.product.variants, listing.offers, strict=True)


def _is_on_sale(variant: Variant, offer: Offer) -> bool:
    now = datetime.now(UTC)
    return variant.available and (offer.starts_at or now) <= now <= (offer.ends_at or now)


def _unpriced(listing: Listing, free_skus: list[str]) -> Iterator[tuple[str, str]]:
    if not listing.offers:
        yield f"product {listing.product.name}", "with no variant that has a price"
    for variant, offer in _choices(listing):
        if offer.price == 0 and variant.sku not in free_skus:
            yield f"SKU {variant.sku}", "priced at 0, and not in free_skus"
        elif offer.price is None and variant.value_range is None:
            yield f"SKU {variant.sku}", "with neither a price nor a value to choose"
