"""The helpers that read replies: decoding, markup and paging."""

from datetime import UTC, datetime
from decimal import Decimal

import msgspec
import pytest

from providers.decoding import Wire, decode, moment, money, parse, split_array
from providers.errors import ReadFailed
from providers.giftpro.wire import OrderKey as GiftProKey
from providers.gps.wire import OrderKey as GpsKey
from providers.markup import plain_text, safe_html, web_url
from providers.paging import MAX_WALKS, Sheet, pages, whole_list
from providers.rewardops.wire import OrderKey as RewardOpsKey


class Thing(Wire, kw_only=True):
    thing_id: str
    cost: Decimal | None = None
    live: bool = False
    counts: list[int] = msgspec.field(default_factory=list)


@pytest.mark.parametrize(
    "body",
    [
        b'[{"thing_id": "7", "cost": "0.10", "live": true}]',
        b'\xef\xbb\xbf[{"thingID": 7, "COST": 0.10, "Live": "1", "counts": null, "new": {"a": 1}}]',
        b'[{"ThingId": " 7 ", "cost": 1e-1, "live": "TRUE", "counts": {}, "note": "caf\xe9"}]',
        rb'[{"thing_id": 7, "cost": 0.1, "live": 1, "note": "half an emoji \ud83d"}]',
    ],
)
def test_form_does_not_change_meaning(body):
    expected = Thing(thing_id="7", cost=Decimal("0.1"), live=True)
    assert decode(parse(body), list[Thing]) == [expected]
    assert decode(split_array(body)[0], Thing) == expected


@pytest.mark.parametrize(
    "fields",
    [
        {"cost": "1,000"},
        {"cost": "NaN"},
        {"cost": "1e99"},
        {"cost": True},
        {"cost": 0.1},
        {"live": "perhaps"},
        {"counts": ["1.5"]},
        {"counts": "12"},
        {"thing_id": None},
    ],
)
def test_what_would_take_a_guess_is_unreadable(fields):
    with pytest.raises(ValueError, match=r"expected|Missing|range"):
        decode({"thing_id": 1} | fields, Thing)


@pytest.mark.parametrize(
    ("currency", "shown"),
    [("gbp", "12.35 GBP"), ("JPY", "12 JPY"), ("KWD", "12.346 KWD"), ("XRO-PTS", "None")],
)
def test_money_has_its_currencys_places(currency, shown):
    assert str(money(Decimal("12.3456"), currency)) == shown


@pytest.mark.parametrize("key", [GiftProKey, GpsKey, RewardOpsKey])
def test_zero_is_no_orders_id(key):
    assert decode({"id": 10, "orderID": 10}, key)
    with pytest.raises(ValueError, match="expected an id"):
        decode({"id": 0, "orderID": 0}, key)


def test_times_become_utc_and_nonsense_becomes_none():
    noon = datetime(2026, 3, 1, 12, tzinfo=UTC)
    for text in ("2026-03-01 12:00:00", "2026-03-01T13:00+01:00", "2026-03-01 12:00:00 UTC"):
        assert moment(text) == noon
    assert moment("0000-00-00 00:00:00") is moment("") is None


def test_markup_becomes_plain_text_and_safe_html():
    page = (
        '<p onclick="x()">Tea &amp;\n cake</p><script>x()</script><a href="javascript:x()">Go</a>'
    )
    assert plain_text(page) == "Tea & cake\nGo"
    assert safe_html(page) == '<p>Tea &amp;\n cake</p><a rel="noopener noreferrer">Go</a>'
    assert plain_text("Ages <5 & up\nFree") == "Ages <5 & up\nFree"
    assert safe_html("&lt;b&gt; <5\nFree") == "&lt;b&gt; &lt;5<br>Free"


def test_only_web_links_pass():
    assert web_url(" http://example.com/a b.png") == "http://example.com/a%20b.png"
    assert not any(map(web_url, ["javascript:x()", "data:text/html,x", "a.png", "//a/b", None]))


async def all_entries(*sheets, **options):
    async def fetch(number):
        return sheets[min(number, len(sheets)) - 1]

    return [entry async for entries in pages(fetch, **options) for entry in entries]


async def test_paging_ends_where_the_list_does():
    assert await all_entries(Sheet([1], True, 3), Sheet([2], False, 2)) == [1, 2]
    assert await all_entries(Sheet([1]), Sheet([])) == [1]
    assert await all_entries(Sheet([1]), maybe_unpaged=True) == [1]


@pytest.mark.parametrize(
    ("sheets", "code"),
    [
        ([Sheet([1], True), Sheet([], False)], "empty_page"),
        ([Sheet([], True)], "empty_page"),
        ([Sheet([1], True)], "repeated_page"),
        ([Sheet([1], False, 2)], "truncated"),
        ([Sheet([n], True) for n in range(9)], "too_many_pages"),
    ],
)
async def test_part_of_a_list_is_never_taken_for_all_of_it(sheets, code):
    with pytest.raises(ReadFailed) as raised:
        await all_entries(*sheets, limit=5)
    assert raised.value.code == code


@pytest.mark.parametrize(
    ("counted", "shrinking", "walks"),
    [(True, False, 1), (False, False, 2), (True, True, MAX_WALKS), (False, True, MAX_WALKS)],
)
async def test_a_list_is_walked_again_only_while_it_may_have_hidden_something(
    counted, shrinking, walks
):
    stock, asked = [{"id": n} for n in range(20)], []

    async def fetch(number):
        asked.append(number)
        if shrinking and number == 2:
            # Two leave and one arrives, on a page already read, so every walk finds one more.
            stock[:2] = [{"id": f"new {len(asked)}"}]
        entries = stock[(number - 1) * 5 : number * 5]
        return Sheet(entries, number * 5 < len(stock), len(stock)) if counted else Sheet(entries)

    ids = [entry["id"] async for entries in whole_list(fetch) for entry in entries]
    assert len(set(ids)) == len(ids)
    assert set(ids) >= set(range(20))
    assert asked.count(1) == walks
