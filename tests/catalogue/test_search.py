"""`search`, on made-up products."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.catalogue import View
from gateway.catalogue.index.vocabulary import Vocabulary
from gateway.catalogue.typed import MAX_WORDS
from schemas.catalogue import Category, ProductQuery
from tests.catalogue.shop import listing
from tests.catalogue.test_index import PROGRAMME, answer, built

STOCK = {
    "Marks & Spencer": {},
    "Mild Soap": {},
    "Tesco": {},
    "Spa Voucher": {"description": "Not valid at Tesco."},
    "Starbucks": {},
    "PizzaExpress": {},
    "Team T-shirt": {},
    "Bookshop Gift Card": {},
    "Studio Headphones": {},
    "A Camping Set": {"description": "With a travel mug."},
    "Mug Travel Lid": {},
    "Travel Mug": {},
    "Travel Mug Holder": {},
    "Müller": {},
    "P.J. Quill's": {},
    "Knife Block": {},
    "Kettle": {},
    "Nettle Tea": {},
    "Car Diffuser": {"description": "25 ml."},
    "Zinc Lantern": {},
    "Brass Lamp": {"brand": "Lantern"},
    "Acorn Light": {"categories": [Category("lanterns", "Lanterns")]},
    "Able Torch": {"description": "Brighter than a lantern."},
    "Lantern Hook": {},
    "ギフト券": {},
    "バスタオル": {},
    "パスケース": {},
    "☕️Cocoa": {},
}


@pytest.fixture(scope="module")
async def view():
    """The products are dealt between two providers, whose results must merge."""
    catalogues = {}
    for start, provider in enumerate("ab"):
        stock = list(enumerate(STOCK.items()))[start::2]
        listings = [listing(f"{n}", name=name, provider=provider, **x) for n, (name, x) in stock]
        catalogues[provider] = await built(provider, listings)
    return View(PROGRAMME, catalogues, now=0)


def found(view, search, **query):
    return [each.name for each in answer(view, ProductQuery(search=search, **query)).data]


@pytest.mark.parametrize(
    ("name", "searches"),
    [
        ("Marks & Spencer", ["marks and spencer", "m&s", "M & S", "marksspencer", "spencers"]),
        ("Tesco", ["tescos", "tesco voucher", "gift card for tesco", "tesco zzqx", "zzqx tesco"]),
        ("Tesco", ["tes", "£25 tesco", "25 tesco voucher", "25 pound tesco voucher"]),
        ("Tesco", ["❤️ tesco", "❤️tesco", "🎁 tesco"]),
        ("☕️Cocoa", ["cocoa"]),
        ("Starbucks", ["starbuks", "ztarbucks", "satrbcuks", "ztarbuckz", "star bucks"]),
        ("PizzaExpress", ["pizza express", "piza express", "pizza-express"]),
        ("Team T-shirt", ["tshirt", "t shirts", "tshirts"]),
        ("Bookshop Gift Card", ["giftcard", "gift cards", "card", "book shop"]),
        ("Studio Headphones", ["hedphones", "hedphone", "head phones"]),
        ("Müller", ["mueller", "MULLER"]),
        ("P.J. Quill's", ["pj quills", "pjquills", "p.j. quill"]),
        ("Knife Block", ["knives"]),
        ("ギフト券", ["ぎふと", "ｷﾞﾌﾄ"]),
    ],
)
def test_an_awkward_search_leads_with_the_product(view, name, searches):
    assert {each: found(view, each)[:1] for each in searches} == {each: [name] for each in searches}


def test_the_name_counts_before_the_brand_the_category_and_the_description(view):
    expected = ["Zinc Lantern", "Lantern Hook", "Brass Lamp", "Acorn Light", "Able Torch"]
    assert found(view, "lantern") == expected
    assert found(view, "lantern", sort="name") == sorted(expected)


def test_the_product_of_that_very_name_comes_first(view):
    expected = ["Travel Mug", "Travel Mug Holder", "Mug Travel Lid", "A Camping Set"]
    assert "Travel Mug" in found(view, "mugs")[:2]
    assert found(view, "Travel Mug") == found(view, "travel mugs") == expected


def test_a_word_that_is_spelt_right_is_not_corrected_unless_nothing_else_is_found(view):
    assert found(view, "kettle") == ["Kettle"]
    assert found(view, "kettle tea") == ["Nettle Tea"]
    assert found(view, "kettle zzqx") == ["Kettle"]


def test_only_the_word_that_finds_nothing_is_dropped(view):
    assert found(view, "lantern zzqx brighter") == ["Able Torch"]


def test_a_voicing_mark_makes_another_word(view):
    assert found(view, "バス") == ["バスタオル"]


@pytest.mark.parametrize(
    "search", ["xqzzy", "blorf wug", "!!!", "best zzqx", "the zzqx", "t zzqx", "lxmp", "kxttlx"]
)
def test_nonsense_finds_nothing(view, search):
    assert found(view, search) == []


def test_a_filter_does_not_loosen_the_search(view):
    assert found(view, "travel holder", brand="Lantern") == []
    assert found(view, "travel holder", q="lid") == []


def test_q_forgives_nothing(view):
    for q in ("tescos", "starbuks", "tshirt", "tesco zzqx"):
        assert answer(view, ProductQuery(q=q)).total == 0


@pytest.mark.parametrize("provider", [None, "a"])
def test_pages_follow_the_order_of_relevance(view, provider):
    names, cursor = [], None
    while cursor or not names:
        page = answer(view, ProductQuery(search="l", provider=provider, limit=1, cursor=cursor))
        names, cursor = [*names, page.data[0].name], page.next_cursor
    assert len(names) > 2
    assert names == found(view, "l", provider=provider)


def test_a_long_search_does_a_bounded_amount_of_work(view, monkeypatch):
    asked = []
    monkeypatch.setattr(Vocabulary, "corrections", lambda _, word, __: asked.append(word) or [])
    found(view, " ".join(f"qq{a}{b}q" for a in "abcdef" for b in "abcde"))
    # Each word, pair and three, in two numbers, in two catalogues.
    assert 0 < len(asked) <= MAX_WORDS * 3 * 2 * 2


@settings(derandomize=True, deadline=None, database=None)
@given(search=st.text(max_size=200) | st.text("&'s ミ゙゛ﷺa1", max_size=40))
def test_any_text_can_be_searched_for(view, search):
    page = answer(view, ProductQuery(search=search))
    assert page.total == len(page.data) == len({each.id for each in page.data})
