"""Countries and their regions, by ISO 3166."""

import unicodedata
from functools import cache
from typing import Annotated

import pycountry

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


def region_code(country: str, text: str) -> str | None:
    """The bare code (NY) for a region written as NY, US-NY or New York."""
    return _regions(country).get(_spelling(text))


def _spelling(name: str) -> str:
    return " ".join(fold(name).replace(".", "").replace("&", " and ").replace("’", "'").split())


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
def _regions(country: str) -> dict[str, str]:
    spellings: dict[str, str] = {}
    for region in pycountry.subdivisions.get(country_code=country) or ():  # type: ignore[no-untyped-call]
        bare = region.code.split("-")[1]
        spellings |= {_spelling(name): bare for name in (region.name, region.code, bare)}
    return spellings


def _country(text: str) -> str:
    if code := country_code(text):
        return code
    raise ValueError("must be an ISO 3166 country code, such as GB")


CountryCode = Annotated[str, rule(_country, examples=["GB"])]
