"""Tests of the assumptions in docs/providers/rewardops.md, for `rewards-gateway probe`."""

import secrets
from collections.abc import Iterator
from datetime import UTC, datetime
from decimal import ROUND_CEILING, Decimal
from functools import partial

from providers.calls import segment
from providers.decoding import each_readable, member, moment, money, optional_text, readable, word
from providers.errors import ProviderError
from providers.listings import Offer
from providers.probing import (
    NO_SETTING,
    Evidence,
    NotTested,
    Probe,
    ProbeResult,
    confirmed,
    contradicted,
    refusal_probe,
    same_as,
    untestable,
)
from providers.rewardops import prices, wire
from providers.rewardops.bodies import BY_REFERENCE
from providers.rewardops.oauth import API
from providers.rewardops.replies import ORDER_REFUSALS, one, parse_page, succeeded
from schemas.catalogue import Requirement
from schemas.lifecycle import CodesState, Status
from schemas.money import ZERO, Money


async def _read_by_reference(evidence: Evidence) -> ProbeResult:
    purchase = evidence.bought()
    path = f"{_program(evidence)}/orders/{segment(purchase.placement.reference)}"
    answer = await evidence.get("get_order", path, BY_REFERENCE)
    if purchase.order.id in (x.id for x in readable([one(answer.json, "order")], wire.OrderKey)):
        return confirmed("the order was read by our reference")
    found = f"a read by our reference got HTTP {answer.reply.status}, and not the order"
    return contradicted(found, fix="none is needed while `reference` is confirmed")


async def _paging(evidence: Evidence) -> ProbeResult:
    async def ids(**params: int) -> list[object]:
        answer = await evidence.get("list_products", f"{_program(evidence)}/items", params)
        if not answer.succeeded:
            raise NotTested(f"a small page of items got HTTP {answer.reply.status}")
        return [member(entry, "id") for entry in parse_page(answer.json, "items", 1).entries]

    if len(first_two := await ids(per_page_count=2)) < 2:
        raise NotTested("there are fewer than two items")
    if len(first_two) > 2:
        return contradicted(
            "per_page_count is ignored", fix="none is needed: page_size does nothing"
        )
    if [await ids(per_page_count=1, page=page) for page in (1, 2)] != [[x] for x in first_two]:
        return contradicted("pages 1 and 2 of one item are not the first two", fix=NO_SETTING)
    return confirmed("pages 1 and 2 of one item each are the first two items")


async def _changes(evidence: Evidence) -> ProbeResult:
    """Goods are never sent as they are ordered, so an order whose goods were sent has changed."""
    replies = (each.json for each in evidence.successes("list_orders"))
    sheets = each_readable(replies, lambda data: parse_page(data, "orders", 1))
    sent = [
        (updated, made, order.id)
        for sheet in sheets
        for order in readable(sheet.entries, wire.Order)
        if any(_is_sent_goods(item) for part in order.parts for item in part.items)
        and (made := moment(order.created_at))
        and (updated := moment(optional_text(order.updated_at)) or made)
    ]
    if not sent:
        raise NotTested("it takes a listed order whose goods have been sent")
    fix = "set use_change_list = false"
    if undated := {id for updated, made, id in sent if updated <= made}:
        found = f"orders whose goods were sent, with no later updated_at: {len(undated)}"
        return contradicted(found, fix=fix, examples=(f"order {id}" for id in sorted(undated)))
    updated, made, id = max(sent)
    if (since := updated.replace(microsecond=0)) <= made:
        raise NotTested("the goods were sent within a second of their order")
    async for page in evidence.adapter.list_changes(since, ""):
        if any(order.id == id for order in page.orders):
            return confirmed("an order whose goods were sent is listed from its last change")
    return contradicted("a list from an order's last change leaves it out", fix=fix)


def _is_sent_goods(item: wire.OrderItem) -> bool:
    status = item.fulfillment and word(item.fulfillment.status)
    return word(optional_text(item.type)) == "merchandise" and status in ("sent", "delivered")


async def _offers(evidence: Evidence) -> ProbeResult:
    listed = {variant.sku for each in evidence.listings for variant in each.product.variants}
    skus = {str(member(each, "id")) for item in _items(evidence) for each in item.supplier_items}
    if missing := sorted(skus - listed):
        fix = "see rewardops.zero-price; else ask RewardOps about each one's price and places"
        found = f"supplier items that are left out: {len(missing)}"
        return contradicted(found, fix=fix, examples=(f"SKU {sku}" for sku in missing))
    return confirmed(f"all {len(skus)} supplier items are offered")


async def _offer_window(evidence: Evidence) -> ProbeResult:
    deals = {x.id: x.offer for _, x in _supplied(evidence) if x.offer and x.offer.starts_at}
    instant = {sku for sku, deal in deals.items() if deal.starts_at == deal.ends_at}
    if evidence.bought_sku in instant:
        return confirmed("such an offer was bought")
    raise NotTested.until_ordered("offers that end as they start", instant)


async def _price(evidence: Evidence) -> ProbeResult:
    two_priced = {
        each.id: by_currency
        for _, each in _supplied(evidence)
        for by_currency in each_readable([each], prices.by_currency)
        if any(both.regular != both.sale for both in by_currency.values())
    }
    if (sku := evidence.bought_sku) is None or sku not in two_priced:
        raise NotTested.until_ordered("items with two prices", two_priced)
    billed = _billed_price(evidence)
    both = two_priced[sku].get(billed.currency) or prices.Prices(ZERO, ZERO)
    named = {money(amount, billed.currency): name for name, amount in both._asdict().items()}
    if billed not in named:
        fix = "bill_tolerance says how much more may be billed; ask RewardOps what it bills"
        return contradicted(f"{billed} was billed, which is neither price", fix=fix)
    name = named[billed]
    rank = "lower" if getattr(both, name) == min(both) else "higher"
    found = f"the {name} price was billed, which for this item is the {rank}"
    if billed == money(both.quoted(evidence.adapter.settings), billed.currency):
        return confirmed(found)
    fix = f'set price = "{name}", or "{rank}" if an item priced the other way round shows so'
    return contradicted(found, fix=fix)


async def _zero_price(evidence: Evidence) -> ProbeResult:
    listed = {variant.sku for each in evidence.listings for variant in each.product.variants}
    zeroed = {each.id: item for item, each in _supplied(evidence) if ZERO in _stated_prices(each)}
    if cards := [sku for sku, item in zeroed.items() if _is_card(item) and sku not in listed]:
        found = f"gift cards that are left out for a price of 0: {len(cards)}"
        return contradicted(found, fix="name them in chosen_values", examples=cards)
    if evidence.bought_sku not in zeroed:
        raise NotTested.until_ordered("items that show a price of 0", zeroed)
    if (billed := _billed_price(evidence)).amount:
        return confirmed(f"an item that shows a price of 0 was billed at {billed}")
    return contradicted("an item that shows a price of 0 was billed at 0", fix=NO_SETTING)


async def _tax(evidence: Evidence) -> ProbeResult:
    offer = evidence.bought().offer
    costs = [x for item in _billed_items(evidence) for x in item.program_cost.values()]
    if not (offer and (goods := sum(each.item or ZERO for each in costs))):
        raise NotTested("the order states no cost for its item")
    tax = sum(each.tax for each in costs)
    percent = (100 * tax / Decimal(goods)).quantize(Decimal("0.1"), ROUND_CEILING)
    # Each unit's tax is rounded.
    if tax > goods * offer.tax_rate + Decimal("0.005") * len(costs):
        found = f"{percent}% tax was billed, and {(offer.tax_rate * 100).normalize():f}% quoted"
        if evidence.adapter.settings.tax_allowance and not offer.tax_rate:
            return contradicted(f"{found}: the item is not tax_eligible", fix=NO_SETTING)
        return contradicted(found, fix=f'set tax_allowance = "{percent}%", or more')
    if not tax:
        _require_posted(offer)
    return confirmed(f"{percent}% tax was billed on this item, which the quote covers")


async def _shipping(evidence: Evidence) -> ProbeResult:
    purchase = evidence.bought()
    costs = [x for part in _as_billed(evidence).parts for x in part.program_cost.values()]
    if not (purchase.offer and costs):
        raise NotTested("the order states no shipping")
    charge = next(iter(purchase.offer.shipping.values())).charge  # the same everywhere
    estimated = money(charge * purchase.placement.lines[0].quantity, purchase.quote.currency)
    billed = money(sum((each.total for each in costs), ZERO), purchase.quote.currency)
    found = f"shipping and fees of {billed} were billed, on an estimate of {estimated}"
    if billed == estimated:
        _require_posted(purchase.offer)
        return confirmed(found)
    return contradicted(found, fix="bill_tolerance says how much more may be billed")


async def _card_values(evidence: Evidence) -> ProbeResult:
    refused = (x for x in evidence.exchanges if x.operation == "create_order" and not x.succeeded)
    if any("retail_value" in each.reply.text.lower() for each in refused):
        found = "the order was refused over its retail_value"
        return contradicted(found, fix="give the card and its bounds in chosen_values")
    if evidence.purchase and (value := evidence.purchase.placement.lines[0].value):
        found = f"a card for {value} was billed at {(billed := _billed_price(evidence))}"
        return confirmed(found) if billed == value else contradicted(found, fix=NO_SETTING)
    cards = [each for item, each in _supplied(evidence) if _is_card(item)]
    if cards and not any(each.retail_value for each in cards):
        raise NotTested("no gift card shows a retail_value; any that takes one needs chosen_values")
    chosen = [x.sku for each in evidence.listings for x in each.product.variants if x.value_range]
    raise NotTested.until_ordered("cards whose value is chosen", chosen)


async def _card_codes(evidence: Evidence) -> ProbeResult:
    purchase = evidence.bought()
    lines = purchase.order.lines
    if not purchase.offer or purchase.offer.codes is not CodesState.PENDING:
        raise NotTested("it needs an order for a gift card that promises a code")
    if not lines or any(x.status not in (Status.FULFILLED, Status.DELIVERED) for x in lines):
        raise NotTested("the card has not been sent")
    if all(line.assets or line.codes_sent for line in lines):
        return confirmed("the card was sent, and shows its code or an external asset")
    fix = "if the recipient got it by e-mail, list its SKU in emailed_cards"
    return contradicted("the card was sent, and shows no code", fix=fix)


async def _member_spend(evidence: Evidence) -> ProbeResult:
    line = _line_of_two(evidence)
    items = _billed_items(evidence)
    if not all(line.currency in item.member_paid for item in items):
        raise NotTested("the items show no member_paid in the order's currency")
    paid = sum(item.member_paid[line.currency] for item in items)
    found = f"the items' member_paid adds up to {money(Decimal(paid), line.currency)}, for {line}"
    # With the setting "unit", each unit is rounded.
    if abs(paid - line.amount) <= Decimal("0.01"):
        return confirmed(found)
    return contradicted(
        found, fix=f'set member_spend = "{"unit" if paid > line.amount else "line"}"'
    )


async def _units(evidence: Evidence) -> ProbeResult:
    _line_of_two(evidence)
    quantity, items = evidence.bought().placement.lines[0].quantity, _billed_items(evidence)
    if len(items) == quantity:
        return confirmed("the order has an item for each unit")
    stated = sum(item.quantity or 1 for item in items) == quantity
    fix = "none is needed: their quantities are read" if stated else NO_SETTING
    return contradicted(f"items in an order for {quantity} units: {len(items)}", fix=fix)


async def _refund(evidence: Evidence) -> ProbeResult:
    after = evidence.bought().after_cancel
    if after is None or any(line.status is not Status.REFUNDED for line in after.lines):
        result = await same_as("refund")(evidence)
        if after is None or result.fix:
            return result
        return contradicted("the order is cancelled, but no payment is refunded", fix=NO_SETTING)
    is_whole = word(_sightings(evidence)[-1].payment_status) == "refunded"
    return confirmed(
        f"the refund shows in the payment of {'the order' if is_whole else 'each item'}"
    )


async def _foreign_order(evidence: Evidence) -> ProbeResult:
    """With an id that is made up: a real one would be someone's order."""
    start = len(evidence.exchanges)
    try:
        order = await evidence.adapter.read_order(secrets.token_hex(12), since=datetime.now(UTC))
    except ProviderError:
        if not (answers := evidence.exchanges[start:]) or answers[-1].reply.status >= 429:
            raise
        found = f"a made-up id got HTTP {answers[-1].reply.status}, which counts as a failed read"
        return contradicted(found, fix=NO_SETTING)
    if order:
        return contradicted("a made-up id brought an order", fix=NO_SETTING)
    return confirmed(f"a made-up id got HTTP {evidence.exchanges[-1].reply.status}")


async def _status_case(evidence: Evidence) -> ProbeResult:
    """Only a supplier's update could settle it, but the replies are a hint."""
    items = (item for order in _sightings(evidence) for part in order.parts for item in part.items)
    words = {item.fulfillment.status for item in items if item.fulfillment} - {None}
    cases = sorted({"lower" if str(each).islower() else "upper" for each in words})
    hint = f"; replies show an item's status in {' and '.join(cases)} case" if cases else ""
    raise NotTested(f"it takes a supplier's update{hint}")


def _program(evidence: Evidence) -> str:
    return f"{API}/programs/{evidence.adapter.settings.program_id}"


def _items(evidence: Evidence) -> list[wire.Item]:
    # Only these pages are of the catalogue that the settings choose.
    replies = [
        x.json for x in evidence.successes("list_products") if "detailed" in x.request.url.params
    ]
    pages = each_readable(replies, lambda data: parse_page(data, "items", 1))
    items = {item.id: item for page in pages for item in readable(page.entries, wire.Item)}
    if not items:
        raise NotTested("no item was read")
    return list(items.values())


def _supplied(evidence: Evidence) -> Iterator[tuple[wire.Item, wire.SupplierItem]]:
    for item in _items(evidence):
        yield from ((item, each) for each in readable(item.supplier_items, wire.SupplierItem))


def _is_card(item: wire.Item) -> bool:
    return word(item.type) == "gift card"


def _stated_prices(supplied: wire.SupplierItem) -> Iterator[Decimal | None]:
    for each in readable(supplied.pricing.values(), wire.Price):
        yield from (each.regular_price, each.sale_price)
    if kinds := supplied.prices:
        yield from (*kinds.regular_price.values(), *kinds.sale_price.values())


def _require_posted(offer: Offer) -> None:
    if Requirement.ADDRESS not in offer.requires:
        raise NotTested("an item that is not posted shows little; order one that is")


def _line_of_two(evidence: Evidence) -> Money:
    """The total of the probe's order line, which must be for at least two units."""
    if (line := evidence.bought().placement.lines[0]).quantity < 2:
        raise NotTested("it needs --quantity 2")
    return line.total


def _sightings(evidence: Evidence) -> list[wire.Order]:
    """The probe's order each time that it was read, oldest first."""
    order_id = evidence.purchase and evidence.purchase.order.id
    replies = (one(each.json, "order") for each in evidence.successes("get_order"))
    return [order for order in readable(replies, wire.Order) if order.id == order_id]


def _as_billed(evidence: Evidence) -> wire.Order:
    evidence.bought()
    for order in reversed(_sightings(evidence)):
        items = [item for part in order.parts for item in part.items]
        is_refunded = word(order.payment_status) == "refunded" or any(x.is_refunded for x in items)
        if items and not is_refunded:
            return order
    raise NotTested("the order was not seen in full before its refund")


def _billed_items(evidence: Evidence) -> list[wire.OrderItem]:
    return [item for part in _as_billed(evidence).parts for item in part.items]


def _billed_price(evidence: Evidence) -> Money:
    """For one unit, before tax."""
    item = _billed_items(evidence)[0]
    for currency, cost in item.program_cost.items():
        if cost.item is not None and (billed := money(cost.item / (item.quantity or 1), currency)):
            return billed
    raise NotTested("the order states no cost for its item")


PROBES: dict[str, Probe] = {
    "rewardops.reference": same_as(
        "reference", note="a repeat is not tried, since it could buy twice"
    ),
    "rewardops.refusals": refusal_probe(
        "create_order", partial(succeeded, refusals=ORDER_REFUSALS)
    ),
    "rewardops.read-by-reference": _read_by_reference,
    "rewardops.order-list": same_as("order-list"),
    "rewardops.changes": _changes,
    "rewardops.clock": same_as("time-zone", "date-filter", "lag"),
    "rewardops.paging": _paging,
    "rewardops.offers": _offers,
    "rewardops.offer-window": _offer_window,
    "rewardops.price": _price,
    "rewardops.zero-price": _zero_price,
    "rewardops.tax": _tax,
    "rewardops.shipping": _shipping,
    "rewardops.card-values": _card_values,
    "rewardops.card-codes": _card_codes,
    "rewardops.member-spend": _member_spend,
    "rewardops.order-token": untestable("it takes an order hours after the catalogue was read"),
    "rewardops.units": _units,
    "rewardops.statuses": same_as("statuses"),
    "rewardops.refund": _refund,
    "rewardops.foreign-order": _foreign_order,
    "rewardops.supplier-orders": untestable("it takes a supplier's order"),
    "rewardops.status-case": _status_case,
    "rewardops.filter-escapes": untestable("it takes a brand with a quotation mark in its name"),
}
