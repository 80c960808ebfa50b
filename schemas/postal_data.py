"""What Google's address data says of each country's post, read when the country is first met."""

from pathlib import Path

import i18naddress
import msgspec


class PostalData(msgspec.Struct, frozen=True):
    """One country's postal rules, in one language.

    Lists of regions are joined by ~, and run in step with `sub_keys`.
    """

    # A letter for each part that an address must have. Z is the postcode.
    require: str = ""
    postcode_pattern: str = msgspec.field(default="", name="zip")
    postcode_examples: str = msgspec.field(default="", name="zipex")
    sub_keys: str = ""
    sub_isoids: str = ""
    sub_names: str = ""
    sub_lnames: str = ""


def postal_data(country: str) -> list[PostalData]:
    """One for each of the country's languages, the main one first. Empty for an unknown country.

    The library's own loader builds every town and district too, and for China the process
    keeps four times as much memory afterwards.
    """
    path = Path(i18naddress.VALIDATION_DATA_DIR, f"{country.lower()}.json")
    if len(country) != 2 or not country.isalpha() or not path.exists():
        return []
    entries = msgspec.json.decode(path.read_bytes(), type=dict[str, msgspec.Raw])
    keys = sorted(key for key in entries if "/" not in key)
    return [msgspec.json.decode(entries[key], type=PostalData) for key in keys]
