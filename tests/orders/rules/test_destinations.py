import pytest

from gateway.orders.rules.destinations import region_fault, shipping_to
from providers.listings import ANYWHERE, Offer, Shipping
from schemas.requests import Address, Recipient


def verdict(country, region, *, includes=(ANYWHERE,), excludes=()):
    shipping = dict.fromkeys(includes, Shipping())
    offer = Offer(price=None, currency="GBP", shipping=shipping, excluded=list(excludes))
    recipient = Recipient(address=Address(country=country, region=region))
    if fault := region_fault(offer, recipient, "A mug"):
        return fault.code
    return "goes" if shipping_to(offer, recipient) else "refused"


@pytest.mark.parametrize(
    ("excluded", "region", "expected"),
    [
        ("GB-NIR", "Belfast City", "refused"),
        ("GB-NIR", "Belfast", "refused"),
        ("GB-NIR", "Northern Ireland", "refused"),
        ("GB-NIR", "Wales", "goes"),
        ("GB-WLS", "Cymru", "refused"),
        ("GB-NIR", "London", "goes"),
        ("GB-NIR", "Bristol", "goes"),
        ("GB-NIR", "County Durham", "goes"),
        ("GB-NIR", "Atlantis", "not_recognised"),
        ("GB-NIR", None, "required"),
        ("GB-IOW", "England", "ambiguous"),
        ("GB-CMD", "London", "ambiguous"),
        ("GB-NEW", "new", "refused"),
        ("ES-CN", "Las Palmas", "refused"),
        ("ES-IB", "Islas Baleares", "refused"),
        ("ES-CN", "Cantabria", "goes"),
        ("US-DC", "Washington DC", "refused"),
        ("US-DC", "Washington", "goes"),
        ("US-AK", "AE", "goes"),
        ("US-AE", "Armed Forces (AE)", "refused"),
        ("JP-47", "沖縄県", "refused"),
        ("CA-BC", "Colombie-Britannique", "refused"),
        ("IE-CO", "Co. Cork", "refused"),
    ],
)
def test_a_region_lies_within_its_parent(excluded, region, expected):
    assert verdict(excluded[:2], region, excludes=[excluded]) == expected


@pytest.mark.parametrize(
    ("region", "expected"), [("Kent", "goes"), ("London", "goes"), ("Fife", "refused")]
)
def test_including_a_region_includes_its_parts(region, expected):
    assert verdict("GB", region, includes=["GB-ENG"]) == expected


@pytest.mark.parametrize(
    ("territory", "country", "region", "code"),
    [("PR", "US", "Puerto Rico", "US-PR"), ("RE", "FR", "Réunion", "FR-974")],
)
def test_a_rule_about_a_territory_applies_to_both_spellings(territory, country, region, code):
    for rule in (territory, code):
        for address in ((territory, None), (country, region)):
            assert verdict(*address, excludes=[rule]) == "refused"
            assert verdict(*address, includes=[rule]) == "goes"


def test_excluding_a_territory_as_a_country_asks_nobody_for_a_region():
    assert verdict("US", None, excludes=["PR"]) == verdict("US", "?", excludes=["PR"]) == "goes"
