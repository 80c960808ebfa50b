"""Tests of the assumptions in docs/providers/giftpro.md, for `rewards-gateway probe`."""

import secrets
from collections.abc import Iterator
from datetime import UTC, datetime
from decimal import Decimal
from typing import Any

from providers.calls import basic_auth
from providers.decoding import UNREADABLE, decode, each_readable, member, readable, word
from providers.errors import NotSent, ProviderError, Refused
from providers.giftpro import wire
from providers.giftpro.catalogue import ON_SALE, PERIODS, VISIBLE
from providers.giftpro.options import VALUE_OPTION, entries_of, is_custom, option
from providers.giftpro.paging import ORDERS_PER_PAGE
from providers.giftpro.prices import pricing
from providers.giftpro.replies import is_bare_404, many, one, succeeded
from providers.markup import web_url
from providers.probing import (
    NO_SETTING,
    Evidence,
    Exchange,
    NotTested,
    Probe,
    ProbeResult,
    confirmed,
    contradicted,
    refusal_probe,
    same_as,
    untestable,
)

_FAR_PAGE = 9999
_STATE_THEM = "state each one's price or values in vouchers.ID"


async def _bad_key(evidence: Evidence) -> ProbeResult:
    headers = basic_auth("rewards-gateway-probe-not-a-key", "")
    answer = await evidence.get("list_categories", "/categories/", headers=headers)
    found = f"a read with a wrong key got HTTP {answer.reply.status}"
    if isinstance(_error_in(answer), NotSent):
        return confirmed(f"{found}, with {'the error document' if answer.json else 'a challenge'}")
    fix = "add it to refusals" if answer.json and not answer.succeeded else NO_SETTING
    return contradicted(f"{found}, which is not taken for a rejected key", fix=fix)


async def _first_page(evidence: Evidence) -> ProbeResult:
    """A list that is not paged would give the same for every `p`, and so show nothing."""
    for name in ("orders", "vouchers"):
        if not (first := await _page(evidence, name, None)):
            continue
        if (second := await _page(evidence, name, 1)) == first:
            if await _page(evidence, name, 2) != first:
                return confirmed("a list with no p is the same as p=1")
        elif await _page(evidence, name, 0) == first:
            return confirmed("a list with no p is the same as p=0")
        elif second is not None and await _page(evidence, name, None) == first:
            return contradicted("a list with no p is neither p=0 nor p=1", fix=NO_SETTING)
    raise NotTested("no list has entries and heeds p")


async def _page_size(evidence: Evidence) -> ProbeResult:
    if not (first := await _page(evidence, "orders", None)):
        raise NotTested("there are no orders")
    if len(first) >= ORDERS_PER_PAGE:
        return confirmed(f"the first page has {len(first)} orders")
    later = [await _page(evidence, "orders", p) for p in (1, 2)]
    if any(page and set(page).isdisjoint(first) for page in later):
        return contradicted(f"a page of {len(first)} orders has another after it", fix=NO_SETTING)
    raise NotTested("there are too few orders to fill a page")


async def _last_page(evidence: Evidence) -> ProbeResult:
    pages = {x.reply.body for x in evidence.successes("list_products") if _entries(x)}
    found = [f"the vouchers come in {'pages' if len(pages) > 1 else 'one reply'}"]
    for name in ("vouchers", "orders"):
        answer = await _ask_for_page(evidence, name, _FAR_PAGE)
        if answer.succeeded and not _entries(answer):
            past_end = "empty"
        elif answer.reply.status == 404:
            past_end = "a 404"
        elif name == "vouchers" and (answer.succeeded or isinstance(_error_in(answer), Refused)):
            past_end = "repeated" if answer.succeeded else "refused"
        else:
            status = f"HTTP {answer.reply.status}{' with entries' * answer.succeeded}"
            return contradicted(f"a page past the end of the {name} is {status}", fix=NO_SETTING)
        found.append(f"past its end, the list of {name} is {past_end}")
    return confirmed("; ".join(found))


async def _balance_events(evidence: Evidence) -> ProbeResult:
    orders = list(evidence.orders)
    if evidence.purchase and evidence.purchase.after_cancel:
        orders.append(evidence.purchase.after_cancel)
    ended = {
        x.id: x.created_at for x in orders if x.created_at and x.status and x.status.costs_nothing
    }
    since = min(ended.values(), default=datetime.now(UTC))
    unlisted, fix = set(ended), "set use_change_list = false"
    try:
        async for page in evidence.adapter.list_changes(since, ""):
            unlisted -= {order.id for order in page.orders}
            if not unlisted:
                break
    except ProviderError as error:
        return contradicted(f"the balance events could not be read: {error.code}", fix=fix)
    if unlisted:
        found = f"refunded or void orders that have no balance event: {len(unlisted)}"
        return contradicted(found, fix=fix, examples=(f"order {id}" for id in sorted(unlisted)))
    if not ended:
        raise NotTested("the list can be read, but no order was seen refunded or void")
    return confirmed(f"refunded or void orders, each with a balance event: {len(ended)}")


async def _not_found(evidence: Evidence) -> ProbeResult:
    """The code is too long to be anyone's, and the ids too high."""
    paths = {
        "get_code": f"/codes/PROBE{secrets.token_hex(12).upper()}/",
        "get_order": f"/orders/{2**31 - 1}/",
        "get_product": f"/vouchers/{2**31 - 1}/",
    }
    answers = [await evidence.get(operation, path) for operation, path in paths.items()]
    if odd := [f"{x.operation} HTTP {x.reply.status}" for x in answers if x.reply.status != 404]:
        return contradicted(f"what does not exist got {', '.join(odd)}", fix=NO_SETTING)
    body = "no error document" if any(is_bare_404(x.reply) for x in answers) else "its document"
    return confirmed(f"an unknown code, order and voucher each got a 404, with {body}")


async def _options(evidence: Evidence) -> ProbeResult:
    forms, unreadable = set[str](), []
    for _, voucher in _vouchers(evidence):
        for filed_under, entry in entries_of(voucher.options):
            if not any(each_readable([(filed_under, entry)], lambda each: option(*each))):
                unreadable.append(voucher.product_id)
                continue
            values = member(entry, "values") or member(entry, "optionValues") or entry
            values = list(values.values()) if isinstance(values, dict) else values
            are_objects = isinstance(values, list) and any(type(x) is dict for x in values)
            forms.add(
                f"{'a keyed object' if isinstance(voucher.options, dict) else 'a list'}, "
                f"with values as {'objects' if are_objects else 'bare strings'}"
            )
    if unstated := sorted(set(unreadable) - evidence.adapter.settings.vouchers.keys()):
        found = f"vouchers whose options cannot be read: {len(unstated)}"
        return contradicted(found, fix=_STATE_THEM, examples=(f"voucher {x}" for x in unstated))
    if not forms:
        raise NotTested("no voucher has options that can be read")
    return confirmed(f"options were read as {'; and as '.join(sorted(forms))}")


async def _values(evidence: Evidence) -> ProbeResult:
    listed = {
        sku for sku, values in _listed_values(evidence).items() if not any(map(is_custom, values))
    }
    if evidence.bought_sku not in listed:
        raise NotTested.until_ordered("vouchers that take only listed values", listed)
    fix = "correct vouchers.ID.values or vouchers.ID.value_option"
    return _billed_as_quoted(evidence, "a listed value", fix)


async def _custom_value(evidence: Evidence) -> ProbeResult:
    listed = _listed_values(evidence)
    free = {
        variant.sku
        for each in evidence.listings
        for variant in each.product.variants
        if variant.value_range and not variant.value_range.values
    }
    if (sku := evidence.bought_sku) is None or sku not in free:
        raise NotTested.until_ordered("vouchers that take any amount", free)
    value = evidence.bought().placement.lines[0].value
    if value and value.amount in readable(listed.get(sku, ()), Decimal):
        raise NotTested("the value that was bought is a listed one; choose another with --value")
    what = "an amount beside the listed ones" if sku in listed else "an amount in the range"
    return _billed_as_quoted(
        evidence, what, "list its values in vouchers.ID.values, without custom"
    )


async def _price(evidence: Evidence) -> ProbeResult:
    unpriced = []
    for entry, voucher in _vouchers(evidence):
        try:
            pricing(entry, voucher, voucher.currency_code.upper(), evidence.adapter.settings)
        except UNREADABLE:
            unpriced.append(f"voucher {voucher.product_id}")
    if unpriced:
        found = f"vouchers whose price is 0 or cannot be read: {len(unpriced)}"
        return contradicted(found, fix=f"{_STATE_THEM}, or use free_skus", examples=unpriced)
    if not evidence.purchase or evidence.purchase.placement.lines[0].value:
        raise NotTested("it needs an order for a voucher with a fixed price")
    return _billed_as_quoted(evidence, "a fixed price", "correct vouchers.ID.price")


async def _on_sale(evidence: Evidence) -> ProbeResult:
    live = [voucher for _, voucher in _vouchers(evidence) if word(voucher.status) in ON_SALE]
    hidden = {each.product_id for each in live if word(each.visibility) == "hidden"}
    if not any(word(each.visibility) in (*VISIBLE, "hidden") for each in live):
        return contradicted("no voucher has those words, so none is on sale", fix=NO_SETTING)
    if evidence.bought_sku in hidden:
        return confirmed("a Hidden voucher was bought, as include_hidden allows")
    if hidden:
        how = "order one, with include_hidden set"
        raise NotTested(f"Live vouchers that are Hidden, and may be for sale: {len(hidden)}; {how}")
    if evidence.bought_sku is None:
        raise NotTested("it needs an order that succeeds, from --order")
    return confirmed("such a voucher was bought")


async def _categories(evidence: Evidence) -> ProbeResult:
    if count := sum(bool(each.product.categories) for each in evidence.listings):
        return confirmed(f"vouchers that are in a listed category: {count}")
    if any(voucher.categories for _, voucher in _vouchers(evidence)):
        raise NotTested("vouchers have categories, but perhaps only the home page's")
    raise NotTested("no voucher has `categories`, so none is in a category")


async def _images(evidence: Evidence) -> ProbeResult:
    sets = (images for _, voucher in _vouchers(evidence) for images in voucher.images.values())
    if not (files := [image.filename for images in sets for image in images if image.filename]):
        raise NotTested("no voucher has an image")
    if not (bare := sum(not web_url(file) for file in files)):
        return confirmed(f"all {len(files)} images have a full URL")
    found = f"images with a bare file name: {bare}"
    if evidence.adapter.settings.image_base_url:
        raise NotTested(f"{found}; open one, to see that image_base_url is right")
    return contradicted(found, fix="set image_base_url")


async def _validity(evidence: Evidence) -> ProbeResult:
    purchase = evidence.bought()
    vouchers = {voucher.product_id: voucher for _, voucher in _vouchers(evidence)}
    voucher = vouchers[purchase.placement.lines[0].sku]
    period = word(str(voucher.validity_period)).removesuffix("s")
    length = next(readable([voucher.validity_length], int), 0)
    expiry = next((x.expires_at for line in purchase.order.lines for x in line.assets), None)
    if not (period in PERIODS and length and expiry):
        raise NotTested("the voucher states no such period, or its code no expiry")
    days = (expiry - purchase.sent_at).days
    stated = length * dict(zip(PERIODS, (1, 7, 30.44, 365.25), strict=True))[period]
    found = f"a voucher that is valid for {length} × {period} expires"
    # Months differ in length, and a code lasts to the end of its day.
    if abs(days - stated) <= (4 if period == "month" else 2):
        return confirmed(f"{found} then")
    return contradicted(f"{found} after {days} days", fix=NO_SETTING)


async def _delivery(evidence: Evidence) -> ProbeResult:
    order, method = _order(evidence), evidence.adapter.settings.method()
    charge = next(readable([member(order, "delivery")], Decimal), None)
    by_post = next(readable([member(order, "deliveryMethodRequiresFulfillment")], bool), None)
    if charge is None or by_post is None:
        raise NotTested("the order does not state its delivery")
    found = f"the usual method costs {charge}, and is {'' if by_post else 'not '}posted"
    if (charge, by_post) == (method.charge, method.postal):
        return confirmed(found)
    fix = f'set methods.ID = {{ postal = {str(by_post).lower()}, charge = "{charge}" }}'
    return contradicted(found, fix=fix)


async def _total(evidence: Evidence) -> ProbeResult:
    order = _order(evidence)
    if not (charge := next(readable([member(order, "delivery")], Decimal), None)):
        raise NotTested("it needs an order whose delivery has a charge")
    if decode(member(order, "total"), Decimal) == _goods(evidence) + charge:
        return confirmed("the total is that of the rows, plus delivery")
    return contradicted("the total is not that of the rows plus delivery", fix=NO_SETTING)


async def _transactions(evidence: Evidence) -> ProbeResult:
    if member(_order(evidence), "transactions") is None:
        raise NotTested("the order has no `transactions`, so its history shows none")
    purchase = evidence.bought()
    if not (notes := (purchase.after_cancel or purchase.order).notes):
        raise NotTested("the order's transactions are empty, or cannot be read")
    return confirmed(f"transactions that were read: {len(notes)}")


def _error_in(exchange: Exchange) -> ProviderError | None:
    try:
        succeeded(exchange.reply)
    except ProviderError as error:
        return error
    return None


def _entries(exchange: Exchange) -> list[Any]:
    return next(each_readable([exchange.json], many), [])


async def _ask_for_page(evidence: Evidence, name: str, p: int | None) -> Exchange:
    params = {"domainID": evidence.adapter.settings.domain_id} if name == "orders" else {}
    operation = "list_orders" if name == "orders" else "list_products"
    return await evidence.get(operation, f"/{name}/", params | ({} if p is None else {"p": p}))


async def _page(evidence: Evidence, name: str, p: int | None) -> list[str] | None:
    """The ids on one page of a list, or None if the page is refused."""
    answer = await _ask_for_page(evidence, name, p)
    id_field = "orderID" if name == "orders" else "productID"
    return [str(member(x, id_field)) for x in _entries(answer)] if answer.succeeded else None


def _vouchers(evidence: Evidence) -> list[tuple[object, wire.Voucher]]:
    """Our property's vouchers, each as it came and as it is read."""
    entries: dict[str, dict[str, Any]] = {}
    for entry in _each_entry(evidence):
        for key in readable([entry], wire.VoucherKey):
            if key.domain_id in (None, evidence.adapter.settings.domain_id):
                entries[key.product_id] = entries.get(key.product_id, {}) | entry
    if not (found := [(x, each) for x in entries.values() for each in readable([x], wire.Voucher)]):
        raise NotTested("no voucher was read")
    return list(found)


def _each_entry(evidence: Evidence) -> Iterator[Any]:
    for exchange in evidence.successes("list_products"):
        yield from _entries(exchange)
    yield from each_readable((each.json for each in evidence.successes("get_product")), one)


def _listed_values(evidence: Evidence) -> dict[str, list[str]]:
    """Each voucher's listed values by SKU, as published or as the settings state them."""
    published = {
        voucher.product_id: each.values
        for _, voucher in _vouchers(evidence)
        for each in each_readable(entries_of(voucher.options), lambda entry: option(*entry))
        if word(each.key) == word(VALUE_OPTION)
    }
    stated = {sku: each.values for sku, each in evidence.adapter.settings.vouchers.items()}
    return {sku: values for sku, values in (published | stated).items() if values}


def _order(evidence: Evidence) -> dict[str, Any]:
    """The probe's own order, as GiftPro first returned it."""
    order_id = evidence.bought().order.id
    orders = each_readable((each.json for each in evidence.successes("get_order")), one)
    return next(each for each in orders if str(member(each, "orderID")) == order_id)


def _goods(evidence: Evidence) -> Decimal:
    """What the rows of the probe's order add up to."""
    path = f"/orders/{evidence.bought().order.id}/rows/"
    rows = next(_entries(x) for x in evidence.successes("get_rows") if x.request.url.path == path)
    if not (totals := list(readable((member(row, "total") for row in rows), Decimal))):
        raise NotTested("the order's rows state no total")
    return sum(totals, Decimal(0))


def _billed_as_quoted(evidence: Evidence, what: str, fix: str) -> ProbeResult:
    """Whether the goods were billed as quoted. Delivery has a probe of its own."""
    purchase, billed = evidence.bought(), _goods(evidence)
    quoted = purchase.quote.amount - evidence.adapter.settings.method().charge
    if billed == quoted:
        return confirmed(f"{what} was taken, and billed as quoted")
    return contradicted(f"{what} was billed at {billed}, on a quote of {quoted}", fix=fix)


PROBES: dict[str, Probe] = {
    "giftpro.reference": same_as("reference"),
    "giftpro.refusals": refusal_probe("create_order", succeeded),
    "giftpro.bad-key": _bad_key,
    "giftpro.first-page": _first_page,
    "giftpro.page-size": _page_size,
    "giftpro.last-page": _last_page,
    "giftpro.not-found": _not_found,
    "giftpro.balance-events": _balance_events,
    "giftpro.time-zone": same_as("time-zone"),
    "giftpro.options": _options,
    "giftpro.values": _values,
    "giftpro.custom-value": _custom_value,
    "giftpro.price": _price,
    "giftpro.on-sale": _on_sale,
    "giftpro.categories": _categories,
    "giftpro.images": _images,
    "giftpro.validity": _validity,
    "giftpro.booleans": untestable("order with confirmation_email false, and see that none comes"),
    "giftpro.delivery": _delivery,
    "giftpro.total": _total,
    "giftpro.complimentary": untestable("it takes a complimentary order"),
    "giftpro.update": same_as("update", note="an address is not tried"),
    "giftpro.transactions": _transactions,
    "giftpro.posting": untestable("it takes an order that GiftPro's staff have marked as posted"),
}
