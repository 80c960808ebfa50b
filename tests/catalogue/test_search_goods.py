"""`search` among goods, where most of a name is not what the product is."""

import pytest

from gateway.catalogue import View
from gateway.config import ProgrammeSettings
from schemas.catalogue import Category
from schemas.reading import Invalid, read
from tests.catalogue.shop import listing
from tests.catalogue.test_index import built
from tests.catalogue.test_search import found

TV, OTHER_TV, PRINTER = "Vantor 46' LCD HDTV", 'Orlo Slim 32" TV', "Orlo Office Laser Printer X20"
STOCK = {
    "Best Silver Beads": {},
    "Best Bites": {},
    "Vantor Closed Studio Headphones, Black": {},
    "Headphone Cable": {},
    PRINTER: {},
    "Printer Ink Cartridge": {},
    "Toner for Orlo Printers": {},
    "Cyan 44": {"categories": [Category("ink", "Printer Ink")]},
    TV: {},
    OTHER_TV: {},
    "TV Stand, 46 inch": {},
    "Fridge Shelf Liner": {},
    "Polar Two Door Refrigerator": {},
    "Flash Drive 8 Colours 16GB": {},
    "Orlo Pocket Metal Flash Drive 8 GB": {},
    "Kettle 1.5 l": {},
    "Kettle 5 l": {},
    "Brewhouse Gift Card": {},
    "Ground Coffee": {},
    "Gift Card for Quills": {},
    "Quills Case": {},
    "Wool Jumper": {},
    "Rain Proof Outer Shell": {},
}


@pytest.fixture(scope="module")
async def catalogues():
    listings = [listing(f"p{n}", name=name, **x) for n, (name, x) in enumerate(STOCK.items())]
    return {"a": await built("a", listings)}


def view_of(catalogues, **settings):
    return View(read({"providers": ["a"], **settings}, ProgrammeSettings), catalogues, now=0)


@pytest.mark.parametrize(
    ("name", "searches"),
    [
        ("Vantor Closed Studio Headphones, Black", ["best headphones", "silver headphones"]),
        ("Vantor Closed Studio Headphones, Black", ["headphones for the office", "earphones"]),
        (PRINTER, ["printer", "printers", "orlo printer", "priner", "i need a good printer"]),
        ("Printer Ink Cartridge", ["printer ink", "ink for printer"]),
        (TV, ["46 inch tv", '46" telly', "46in television", "46-inch TV"]),
        (OTHER_TV, ["32 inch tv", "32” tv", "tv 32 inches"]),
        ("TV Stand, 46 inch", ["tv stand", '46" tv stand', "cheap tv stand"]),
        ("Polar Two Door Refrigerator", ["fridge", "fridges", "new fridge for my kitchen"]),
        ("Orlo Pocket Metal Flash Drive 8 GB", ["8gb flash drive", "8 gig usb stick"]),
        ("Kettle 1.5 l", ["1500ml kettle", "1,5 litre kettle"]),
        ("Kettle 5 l", ["5 litre kettle"]),
        ("Brewhouse Gift Card", ["brewhouse coffee"]),
        ("Best Bites", ["best bites", "best bites coffee"]),
        ("Gift Card for Quills", ["quills"]),
    ],
)
def test_a_search_leads_with_the_thing_that_is_wanted(catalogues, name, searches):
    view = view_of(catalogues)
    assert {each: found(view, each)[:1] for each in searches} == {each: [name] for each in searches}


def test_an_accessory_is_still_found(catalogues):
    assert "Toner for Orlo Printers" in found(view_of(catalogues), "printer")


@pytest.mark.parametrize("search", ["best toaster", "46 inch toaster"])
def test_praise_or_a_size_alone_finds_nothing(catalogues, search):
    assert found(view_of(catalogues), search) == []


def test_a_programme_adds_its_own_synonyms(catalogues):
    own = view_of(catalogues, synonyms=[["Sweater", "jumper"], ["cagoule", "proof outer shell"]])
    assert found(own, "sweaters") == ["Wool Jumper"]
    assert found(own, "cagoule") == ["Rain Proof Outer Shell"]
    assert found(own, "fridge")[0] == "Polar Two Door Refrigerator"
    assert found(view_of(catalogues), "sweaters") == []


def test_a_synonym_needs_another(catalogues):
    with pytest.raises(Invalid, match=r"synonyms\[0\]"):
        view_of(catalogues, synonyms=[["sweater"]])
