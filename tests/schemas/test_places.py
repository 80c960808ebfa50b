import pytest

from schemas.places import country_code, country_name, fold, region_code


@pytest.mark.parametrize(
    ("written", "code"),
    [
        ("gb", "GB"),
        ("U.K.", "GB"),
        ("USA", "US"),
        ("United States of America", "US"),
        ("Cote d'Ivoire", "CI"),
        ("Côte d’Ivoire", "CI"),
        ("Trinidad & Tobago", "TT"),
        ("South Korea", "KR"),
        ("United\u00a0 Kingdom", "GB"),
        ("NA", "NA"),
        ("Korea", None),
        ("EU", None),
        ("", None),
    ],
)
def test_a_country_is_found_by_code_or_name_and_never_guessed(written, code):
    assert country_code(written) == code


@pytest.mark.parametrize(
    ("country", "written", "code"),
    [
        ("US", "n.y.", "NY"),
        ("US", "US-NY", "NY"),
        ("US", "new york", "NY"),
        ("CA", "Québec", "QC"),
        ("CA", "NY", None),
        ("XK", "anywhere", None),
    ],
)
def test_a_region_is_found_within_its_country(country, written, code):
    assert region_code(country, written) == code


def test_a_country_has_its_everyday_name():
    assert [country_name(code) for code in ("TW", "XK")] == ["Taiwan", "Kosovo"]


def test_folding_drops_case_and_accents():
    assert fold("CAFÉ Straße") == "cafe strasse"
