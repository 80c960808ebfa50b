"""What a message says, as the plain values that templates are given.

These names are public: programmes' own templates use them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, time
from typing import Literal
from zoneinfo import ZoneInfo

from gateway.orders.mailing import parcel_key
from gateway.orders.model.emails import Content
from gateway.orders.model.records import ItemRecord, OrderRecord
from gateway.orders.model.vouchers import vouchers_of
from schemas.catalogue import Product
from schemas.codes import Asset, IssuedStatus
from schemas.text import is_web_url

_LABELS = {"code": "Code", "pin": "PIN", "link": "Open your reward", "image": "View your voucher"}


@dataclass(frozen=True, kw_only=True, repr=False)
class Detail:
    """A code, a PIN or a link."""

    label: str
    value: str
    # Only a web address is ever made a link.
    is_link: bool = False


@dataclass(frozen=True, kw_only=True, repr=False)
class Voucher:
    details: list[Detail]
    valid_from: str | None = None
    valid_until: str | None = None


@dataclass(frozen=True, kw_only=True, repr=False)
class Parcel:
    carrier: str | None = None
    number: str | None = None
    url: str | None = None
    expected: str | None = None


@dataclass(frozen=True, kw_only=True, repr=False)
class Reward:
    """One item of the order. With no vouchers and no parcels, its provider sends it by e-mail."""

    name: str
    value: str | None = None
    message: str | None = None
    vouchers: list[Voucher] = field(default_factory=list)
    parcels: list[Parcel] = field(default_factory=list)
    instructions: str | None = None
    terms: str | None = None


@dataclass(frozen=True, kw_only=True, repr=False)
class Letter:
    kind: Literal["codes", "parcel", "message"]
    rewards: list[Reward]
    recipient_name: str | None = None
    # The customer's name, if the order is a gift.
    giver_name: str | None = None
    # The name in `mail.from`.
    sender_name: str | None = None
    order_id: str
    reference: str | None = None
    # Whether a code in it takes the place of one that no longer works.
    is_replacement: bool = False

    @property
    def details(self) -> list[Detail]:
        return [d for reward in self.rewards for each in reward.vouchers for d in each.details]


def letter_for(
    order: OrderRecord,
    contents: Sequence[Content],
    *,
    products: dict[int, Product],
    zone: ZoneInfo,
    sender_name: str,
) -> Letter:
    """`products` has, by position, the items' products that are still in the catalogue."""
    told = {content.position for content in contents}
    items = sorted((i for i in order.items if i.position in told), key=lambda i: i.position)
    rewards = [_reward(item, set(contents), products.get(item.position), zone) for item in items]
    kinds = {content.kind for content in contents}
    return Letter(
        kind="codes" if "asset" in kinds else "parcel" if "parcel" in kinds else "message",
        rewards=rewards,
        recipient_name=order.recipient.name,
        giver_name=order.customer.name if order.options.gift else None,
        sender_name=sender_name or None,
        order_id=order.id,
        reference=order.reference,
        is_replacement=any(IssuedStatus.REPLACED in i.withdrawn_assets.values() for i in items),
    )


def _reward(
    item: ItemRecord, contents: set[Content], product: Product | None, zone: ZoneInfo
) -> Reward:
    """The one place that reads an item for its value, validity, instructions and terms."""
    vouchers = [
        _voucher([item.assets[index] for index in indexes], zone)
        for indexes in vouchers_of(item)
        if any(Content(item.position, "asset", index) in contents for index in indexes)
    ]
    parcels = [
        Parcel(
            carrier=each.carrier,
            number=each.number,
            url=each.url if each.url and is_web_url(each.url) else None,
            expected=_day(each.expected_at.astimezone(zone)) if each.expected_at else None,
        )
        for each in item.parcels
        if Content(item.position, "parcel", parcel_key(each)) in contents
    ]
    if not parcels and Content(item.position, "parcel") in contents:
        parcels = [Parcel()]
    # A message that travels in the parcel is not given away by its notice.
    is_in_parcel = parcels and not (item.sourcing.handover and item.sourcing.handover.mails_message)
    value = item.sourcing.value or item.sourcing.face_value
    instructions = item.instructions or (product.instructions if product else None)
    terms = item.terms or (product.terms if product else None)
    return Reward(
        name=item.sourcing.name,
        value=str(value) if value else None,
        message=None if is_in_parcel else item.message,
        vouchers=vouchers,
        parcels=parcels,
        instructions=instructions if vouchers else None,
        terms=terms if vouchers else None,
    )


def _voucher(assets: list[Asset], zone: ZoneInfo) -> Voucher:
    details = []
    for asset in sorted(assets, key=lambda asset: list(_LABELS).index(asset.type)):
        is_link = asset.type in ("link", "image") and is_web_url(asset.value)
        label = asset.label or _LABELS[asset.type]
        details.append(Detail(label=label, value=asset.value, is_link=is_link))
    start = max((asset.valid_from for asset in assets if asset.valid_from), default=None)
    until = min((asset.expires_at for asset in assets if asset.expires_at), default=None)
    return Voucher(
        details=details,
        valid_from=_start(start.astimezone(zone)) if start else None,
        valid_until=_deadline(until.astimezone(zone)) if until else None,
    )


def _day(moment: datetime) -> str:
    return f"{moment.day} {moment:%B %Y}"


def _start(moment: datetime) -> str:
    """A date alone promises the whole of that day."""
    return _day(moment) if moment.time() == time.min else _minute(moment)


def _deadline(moment: datetime) -> str:
    return _day(moment) if moment.time() >= time(23, 59) else _minute(moment)


def _minute(moment: datetime) -> str:
    return f"{_day(moment)}, {moment:%H:%M %Z}"
