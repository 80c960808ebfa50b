"""Tests of the assumptions in docs/providers/gps.md, for `rewards-gateway probe`."""

from providers.decoding import member, readable, word
from providers.errors import NotSent, ProviderError, Refused
from providers.gps import wire
from providers.gps.replies import ORDER_REFUSALS, succeeded
from providers.probing import (
    NO_SETTING,
    Evidence,
    Exchange,
    NotTested,
    Probe,
    ProbeResult,
    confirmed,
    contradicted,
    same_as,
    untestable,
)
from schemas.lifecycle import Status

_REFERENCE_LISTS = ("regions", "categories", "currencies")


async def _catalogue_list(evidence: Evidence) -> ProbeResult:
    if _was_denied(evidence, "catalogues"):
        if evidence.listings:
            return confirmed("the token may not, but `catalogues` gives their ids, and they loaded")
        fix = "set catalogues to their ids, which GPS can tell you"
        return contradicted("the token may not list catalogues", fix=fix)
    if not evidence.successes("list_catalogues"):
        raise NotTested("the list was not answered")
    return confirmed("the token listed its catalogues")


async def _reference_lists(evidence: Evidence) -> ProbeResult:
    if denied := [name for name in _REFERENCE_LISTS if _was_denied(evidence, name)]:
        fix = "ask GPS for the permissions; the catalogue loads without them"
        return contradicted(f"the token may not list {', '.join(denied)}", fix=fix)
    if not all(evidence.successes(f"list_{name}") for name in _REFERENCE_LISTS):
        raise NotTested("not all three lists were answered")
    return confirmed("the token listed all three")


async def _paging(evidence: Evidence) -> ProbeResult:
    """A list that is not paged ignores `page`. The longest of each kind is asked for again."""
    tested = []
    for name in ("products", "orders"):
        lists = evidence.successes(f"list_{name}")
        longest = max(lists, key=lambda each: len(each.reply.body), default=None)
        if longest is None or not (first := _ids(longest)):
            continue
        url = longest.request.url
        second = await evidence.get(longest.operation, url.path, {**url.params, "page": 2})
        if not second.succeeded:
            raise NotTested(f"page 2 of the {name} got HTTP {second.reply.status}")
        if first.isdisjoint(_ids(second)):
            return contradicted(
                f"the list of {name} heeds `page`, and we read one page", fix=NO_SETTING
            )
        tested.append(name)
    if not tested:
        raise NotTested("every list was empty")
    return confirmed(f"page 2 of the {' and of the '.join(tested)} is the whole list again")


async def _unique_skus(evidence: Evidence) -> ProbeResult:
    products = _products(evidence)
    if shared := sorted(evidence.adapter.shared_skus):
        fix = "in a route, write the longer name: see Shared SKUs on GPS's page"
        return contradicted(f"SKUs that products share: {len(shared)}", fix=fix, examples=shared)
    return confirmed(f"no two of {len(products)} products share a SKU")


async def _denominations(evidence: Evidence) -> ProbeResult:
    listed = {variant.sku for each in evidence.listings for variant in each.product.variants}
    skus = [each.sku for item in _products(evidence) if item.voucher for each in item.variants]
    if missing := [sku for sku in skus if sku not in listed]:
        found = f"denominations that are left out: {len(missing)}"
        return contradicted(found, fix="ask GPS to price them", examples=missing)
    if not skus:
        raise NotTested("no voucher has denominations")
    return confirmed(f"all {len(skus)} denominations have a price")


async def _delivery_charge(evidence: Evidence) -> ProbeResult:
    posted = [item for item in _products(evidence) if _is_posted(item.delivery_type)]
    unstated = [
        f"{item.sku} to {place.name}"
        for item in posted
        for place in item.available_countries
        if place.delivery_charge is None and place.delivery_cost is None
    ]
    found = f"destinations of posted products that state no charge: {len(unstated)}"
    if unstated and evidence.adapter.settings.default_delivery_charge is None:
        return contradicted(found, fix="set default_delivery_charge", examples=unstated)
    if unstated:
        raise NotTested(f"{found}; order one, and see whether `bill` agrees with the default")
    if not posted:
        raise NotTested("no product is posted")
    return confirmed(f"all {len(posted)} posted products state every charge")


async def _tax(evidence: Evidence) -> ProbeResult:
    products = _products(evidence)
    if not (unstated := {item.id for item in products if item.vat_rate is None}):
        return confirmed(f"all {len(products)} products state a rate, so none is taken as zero")
    purchase = evidence.purchase
    if purchase and purchase.placement.lines[0].handle.get("product_id") in unstated:
        return await same_as("bill")(evidence)
    raise NotTested(f"products that state no rate: {len(unstated)}; order one")


async def _voucher_codes(evidence: Evidence) -> ProbeResult:
    order = evidence.bought().order
    if order.status is not Status.FULFILLED or not any(line.codes_sent for line in order.lines):
        raise NotTested("it needs an order for a voucher that has been dispatched")
    entries = (x for each in evidence.successes("list_orders") for x in _entries(each))
    ours = (entry for entry in entries if str(member(entry, "id")) == order.id)
    if any(member(entry, "voucher_card_number") for entry in ours):
        fix = "the gateway does not pass it on; send the report to the adapter's authors"
        return contradicted("the order shows a voucher_card_number", fix=fix)
    raise NotTested("the dispatched order shows no code; see whether the recipient got the voucher")


async def _refusal_wording(evidence: Evidence) -> ProbeResult:
    refusals = [
        each
        for each in evidence.exchanges
        if each.reply.status == 403 or (each.reply.status, each.operation) == (404, "create_order")
    ]
    if not refusals:
        raise NotTested("no call was denied, and no order was refused with a 404")
    if unfamiliar := sorted({each.reply.status for each in refusals if not _is_familiar(each)}):
        fix = "once GPS confirms that it means nothing was done, add it to refusals"
        return contradicted(f"the wording of a {unfamiliar[0]} is unfamiliar", fix=fix)
    statuses = " and ".join(sorted({str(each.reply.status) for each in refusals}))
    return confirmed(f"each {statuses} that came was worded as assumed")


def _was_denied(evidence: Evidence, name: str) -> bool:
    statuses = (x.reply.status for x in evidence.exchanges if x.operation == f"list_{name}")
    return any(400 <= status < 500 and status not in (408, 429) for status in statuses)


def _products(evidence: Evidence) -> list[wire.Product]:
    entries = (entry for each in evidence.successes("list_products") for entry in _entries(each))
    if not (found := {item.id: item for item in readable(entries, wire.Product)}):
        raise NotTested("no product was read")
    return list(found.values())


def _entries(exchange: Exchange) -> list[object]:
    return entries if isinstance(entries := exchange.json, list) else []


def _ids(exchange: Exchange) -> set[str]:
    return {str(member(entry, "id")) for entry in _entries(exchange)}


def _is_posted(kind: wire.DeliveryType) -> bool:
    return word(kind.name) == "physical" if kind.requires_address is None else kind.requires_address


def _is_familiar(exchange: Exchange) -> bool:
    try:
        succeeded(exchange.reply, ORDER_REFUSALS)
    except ProviderError as error:
        return isinstance(error, NotSent | Refused)
    return False


PROBES: dict[str, Probe] = {
    "gps.reference": same_as("reference", note="a repeat is not tried, since it could buy twice"),
    "gps.clock": same_as("time-zone", "date-filter", "lag"),
    "gps.catalogue-list": _catalogue_list,
    "gps.reference-lists": _reference_lists,
    "gps.paging": _paging,
    "gps.unique-skus": _unique_skus,
    "gps.denominations": _denominations,
    "gps.delivery-charge": _delivery_charge,
    "gps.tax": _tax,
    "gps.bill": same_as("bill", note="that is the order's own prices: check the invoice too"),
    "gps.statuses": same_as("statuses"),
    "gps.voucher-codes": _voucher_codes,
    "gps.refusal-wording": _refusal_wording,
    "gps.order-limit": untestable("it takes an order above a supplier's limit"),
    "gps.dispatch-date": untestable("it takes a supplier's dispatch"),
}
