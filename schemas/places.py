"""Countries and their regions, by ISO 3166."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from functools import cache, lru_cache
from itertools import zip_longest
from typing import Annotated, Any

import pycountry

from schemas.pasted import as_typed
from schemas.postal_data import postal_data
from schemas.reading import rule

# What people and providers write that ISO does not. XK is in common use but was never assigned.
_ALIASES = {
    "uk": "GB",
    "great britain": "GB",
    "england": "GB",
    "scotland": "GB",
    "wales": "GB",
    "northern ireland": "GB",
    "republic of ireland": "IE",
    "holland": "NL",
    "the netherlands": "NL",
    "russia": "RU",
    "turkey": "TR",
    "uae": "AE",
    "ivory coast": "CI",
    "macedonia": "MK",
    "macau": "MO",
    "brunei": "BN",
    "cape verde": "CV",
    "swaziland": "SZ",
    "kosovo": "XK",
    "xk": "XK",
}
_KIND_OF_REGION = re.compile(r"^(co|county|state of|province of) | (city|county|state|province)$")
_REGION_ALIASES = {
    "US": {"washington dc": "US-DC"},
    "MX": {"mexico city": "MX-CMX", "cdmx": "MX-CMX"},
}

# The countries that ISO also lists as regions of another. pycountry does not link the two.
TERRITORIES: dict[str, tuple[str, ...]] = {
    **{code: (f"US-{code}",) for code in ("AS", "GU", "MP", "PR", "UM", "VI")},
    **{code: (f"FR-{code}",) for code in ("BL", "MF", "NC", "PF", "PM", "TF", "WF")},
    **{code: (f"NL-{code}",) for code in ("AW", "CW", "SX")},
    **{code: (f"CN-{code}",) for code in ("HK", "MO", "TW")},
    "GP": ("FR-971",),
    "MQ": ("FR-972",),
    "GF": ("FR-973",),
    "RE": ("FR-974",),
    "YT": ("FR-976",),
    "AX": ("FI-01",),
    "BQ": ("NL-BQ1", "NL-BQ2", "NL-BQ3"),
    "SJ": ("NO-21", "NO-22"),
}
_AS_COUNTRY = {region: country for country, regions in TERRITORIES.items() for region in regions}


def fold(text: str) -> str:
    """The text without case or accents, for comparing."""
    if text.isascii():
        return text.lower()
    letters = unicodedata.normalize("NFKD", text.casefold())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def country_code(text: str) -> str | None:
    """The alpha-2 code for a code or an English name."""
    return _countries().get(_spelling(text))


def country_name(code: str) -> str:
    country = pycountry.countries.get(alpha_2=code)
    if country is None:
        return "Kosovo" if code == "XK" else code
    return str(getattr(country, "common_name", country.name))


@lru_cache(maxsize=1024)
def region_code(country: str, text: str) -> str | None:
    """The bare code (NY) for a region written as NY, US-NY or New York.

    For a name that several regions share, the smallest region that contains them all, if any does.
    """
    lineages = [_lineage(code) for code in _regions_named(country, text)]
    shared = (code for each in lineages for code in each if all(code in x for x in lineages))
    return next((code.partition("-")[2] for code in shared), None)


def places_meant(country: str, region: str) -> list[tuple[str, ...]]:
    """Each smallest region that the text could mean, followed by all that it lies within.

    Kent is `[("GB-KEN", "GB-ENG", "GB")]`, and England has such an entry for each of its parts.
    """
    named = _regions_named(country, region)
    smallest = [each for each in _smallest_regions(country) if not named.isdisjoint(each)]
    return [
        (*each, country, *(_AS_COUNTRY[code] for code in each if code in _AS_COUNTRY))
        for each in smallest or [(code,) for code in named]
    ]


@cache
def territories_of(country: str) -> frozenset[str]:
    """The codes of the countries that are also regions of this one."""
    return frozenset(code for code, also in TERRITORIES.items() if also[0][:2] == country)


def _spelling(name: str) -> str:
    return " ".join(fold(as_typed(name)).replace(".", "").replace("&", " and ").split())


def _region_spelling(name: str) -> str:
    return " ".join(_spelling(name).replace(",", " ").replace("-", " ").split())


@lru_cache(maxsize=1024)
def _regions_named(country: str, text: str) -> frozenset[str]:
    regions, spelling = _regions(country), _region_spelling(text)
    if spelling in regions or not (named := _KIND_OF_REGION.search(spelling)):
        return regions.get(spelling, frozenset())
    # Washington State is the region of that name, but Washington County and Kansas City are not.
    kind = (named[1] or named[2]).removesuffix(" of")
    kind = "county" if kind == "co" else kind
    kinds = {x.code: x.type.lower() for x in _subdivisions(country)}
    codes = regions.get(_KIND_OF_REGION.sub("", spelling), ())
    # Britain's counties and cities are mostly of other kinds in ISO, such as unitary authority.
    return frozenset(code for code in codes if country == "GB" or kind in kinds.get(code, ""))


@cache
def _countries() -> dict[str, str]:
    names = ("alpha_2", "alpha_3", "name", "common_name", "official_name")
    return _ALIASES | {
        _spelling(getattr(country, name)): country.alpha_2
        for country in pycountry.countries
        for name in names
        if hasattr(country, name)
    }


@cache
def _regions(country: str) -> dict[str, frozenset[str]]:
    """By each spelling, the regions that have it. A code or ISO's own name outranks any other."""
    regions = _subdivisions(country)
    others = [(name, x.code) for x in regions for name in _other_names(x)]
    ranks = (
        [*others, *_postal_names(country), *_REGION_ALIASES.get(country, {}).items()],
        [(x.name, x.code) for x in regions],
        [(name, x.code) for x in regions for name in (x.code, x.code[3:])],
    )
    spellings: dict[str, frozenset[str]] = {}
    for names in ranks:
        codes = defaultdict(set)
        for name, code in names:
            codes[_region_spelling(name)].add(code)
        spellings |= {spelling: frozenset(each) for spelling, each in codes.items() if spelling}
    return spellings


def _other_names(region: Any) -> Iterator[str]:
    """ISO writes `Wales [Cymru GB-CYM]` and `Bristol, City of`."""
    for name in re.split(r"[\[\]]", re.sub(r" [A-Z]{2}-\w+\]| \(.*\)", "", region.name)):
        place, _, kind = name.partition(", ")
        yield from (name, f"{kind} {place}")
        yield _KIND_OF_REGION.sub("", _region_spelling(name))
        if " and " not in kind:
            yield place
    if region.type == "London borough" or region.code == "GB-LND":
        yield from ("London", "Greater London")
    if region.code in _AS_COUNTRY:
        yield from (country_name(_AS_COUNTRY[region.code]), _AS_COUNTRY[region.code])


def _postal_names(country: str) -> Iterator[tuple[str, str]]:
    """Names in the country's own scripts, and regions that only its post has, such as US-AE."""
    for data in postal_data(country):
        columns = (data.sub_isoids, data.sub_keys, data.sub_names, data.sub_lnames)
        for iso, key, *names in zip_longest(*(x.split("~") for x in columns), fillvalue=""):
            code = f"{country}-{iso or key}"
            # Its ISO codes are older than pycountry's, and one that has gone must not be sent.
            if pycountry.subdivisions.get(code=code) or (country == "US" and key):  # type: ignore[no-untyped-call]
                yield from ((name, code) for name in (key, code, *names))


def _subdivisions(country: str) -> list[Any]:
    found = pycountry.subdivisions.get(country_code=country) or ()  # type: ignore[no-untyped-call]
    return sorted(found, key=lambda region: region.code)


@cache
def _lineage(code: str) -> tuple[str, ...]:
    """The region, and then each region that contains it."""
    region = pycountry.subdivisions.get(code=code)  # type: ignore[no-untyped-call]
    return (code, *_lineage(region.parent_code)) if region and region.parent_code else (code,)


@cache
def _smallest_regions(country: str) -> list[tuple[str, ...]]:
    regions = _subdivisions(country)
    parents = {region.parent_code for region in regions}
    return [_lineage(region.code) for region in regions if region.code not in parents]


def _country(text: str) -> str:
    if code := country_code(text):
        return code
    raise ValueError("must be an ISO 3166 country code, such as GB")


CountryCode = Annotated[str, rule(_country, examples=["GB"])]
