import re
from pathlib import Path

import pytest

from providers.registry import adapter_type
from schemas.features import Feature

ROOT = Path(__file__).parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])


def feature_matrix():
    adapters = [adapter_type(kind) for kind in ("gps", "rewardops", "giftpro")]

    def cell(adapter, feature):
        setting = adapter.needs_setting.get(feature)
        return "no" if feature not in adapter.features else f"`{setting}`" if setting else "yes"

    rows = [["Feature", *(adapter.title for adapter in adapters)], ["---"] * 4]
    rows += [[f"`{each}`", *(cell(adapter, each) for adapter in adapters)] for each in Feature]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def test_the_feature_matrix_is_what_the_adapters_declare():
    matrix = feature_matrix()
    assert matrix in (ROOT / "docs/providers/README.md").read_text(), f"It should be:\n{matrix}"


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_contents_list_every_page():
    docs = ROOT / "docs"
    listed = set(re.findall(r"\]\((\w[^)#]*\.md)\)", (docs / "README.md").read_text()))
    assert listed | {"README.md"} == {str(page.relative_to(docs)) for page in docs.rglob("*.md")}
