"""A file's routes are edited however it is laid out, and its comments stay."""

import re
from decimal import Decimal

import pytest

from gateway.config import RouteSettings, load_config
from gateway.tools.routes.editing import Draft
from schemas.money import Money
from schemas.reading import Invalid

TOP = """# the top
[providers.a]
kind = "gps"
base_url = "http://127.0.0.1:1"
token = "${TOKEN:-none}"  # from the vault

[programmes.p]
providers = ["a"]
"""
LAYOUTS = {
    "lines": """[programmes.p.rewards.x]
name = "X"
routes = [  # in order
  { provider = "a", sku = "1" },
  { provider = "a", sku = "2" },  # the spare
]
""",
    "no last comma": """[programmes.p.rewards.x]
name = "X"
routes = [
  { provider = "a", sku = "1" },
  { provider = "a", sku = "2" }  # the spare
  # { provider = "a", sku = "2" }
]
""",
    "no last newline": """[programmes.p.rewards.x]
name = "X"
[[programmes.p.rewards.x.routes]]
provider = "a"
sku = "1"

# the spare
[[programmes.p.rewards.x.routes]]
provider = "a"
sku = "2\"""",
    "one line": """[programmes.p.rewards.x]
name = "X"
routes = [{ provider = "a", sku = "1" }, { provider = "a", sku = "2" }]  # both
""",
    "inline": """rewards.x = {name = "X", routes = [{provider="a",sku="1"},{provider="a",sku="2"}]}
""",
    "tables": """[programmes.p.rewards.x]
name = "X"
[[programmes.p.rewards.x.routes]]
provider = "a"
sku = "1"
[[programmes.p.rewards.x.routes]]
provider = "a"
sku = "2"  # the spare

# about y
[programmes.p.rewards.y]
name = "Y"
routes = [{ provider = "a", sku = "1" }]
""",
    "scattered": """[programmes.p.rewards.y]
name = "Y"
routes = [{ provider = "a", sku = "1" }]
[server]
port = 9000
# about x
[programmes.p.rewards.x]
name = "X"
routes = [{ provider = "a", sku = "1" }, { provider = "a", sku = "2" }]
""",
}
AWKWARD = RouteSettings(provider="a", sku='${HOME}"]', value=Money(Decimal("10.00"), "GBP"))


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_routes_are_added_moved_and_removed(tmp_path, layout, newline):
    path, text = tmp_path / "rewards.toml", TOP + LAYOUTS[layout]
    path.write_text(text, newline=newline)

    def after(edit):
        edit(draft := Draft(path))
        path.write_bytes(draft.encoded())
        return load_config(path).programmes["p"].rewards["x"].routes

    assert after(lambda draft: draft.add("p", "x", AWKWARD, first=False))[2] == AWKWARD
    first = RouteSettings(provider="a", sku="0")
    assert after(lambda draft: draft.add("p", "x", first, first=True))[0] == first
    moved = after(lambda draft: draft.move_to_front("p", "x", 3))
    assert [each.sku for each in moved] == [AWKWARD.sku, "0", "1", "2"]
    left = after(lambda draft: draft.remove("p", "x", [0, 1, 2]))
    assert [each.sku for each in left] == ["2"]

    written = path.read_bytes().decode()
    assert written.startswith(TOP.replace("\n", newline))
    assert re.findall("#[^\r\n]*", written) == re.findall("#.*", text)


def test_a_comment_about_the_next_reward_outlives_the_route_above_it(tmp_path):
    (path := tmp_path / "rewards.toml").write_text(TOP + LAYOUTS["tables"])
    (draft := Draft(path)).remove("p", "x", [1])
    assert b'sku = "1"\n\n# about y\n[programmes.p.rewards.y]' in draft.encoded()


def test_a_provider_is_added_to_a_list_that_ends_in_comments(tmp_path):
    text = TOP.replace('["a"]', """[\n  "a"  # ours\n  # "c"\n]""") + LAYOUTS["lines"]
    other = '[providers.b]\nkind = "gps"\nbase_url = "http://127.0.0.1:2"\ntoken = "x"\n'
    (path := tmp_path / "rewards.toml").write_text(text + other)
    (draft := Draft(path)).add_provider("p", "b")
    path.write_bytes(draft.encoded())
    assert load_config(path).programmes["p"].providers == ["a", "b"]


def test_an_edit_that_the_layout_defeats_is_refused_and_not_reported_as_done(tmp_path):
    apart = '[[programmes.p.rewards.x.routes]]\nprovider = "a"\nsku = "3"\n'
    (path := tmp_path / "rewards.toml").write_text(TOP + LAYOUTS["tables"] + apart)
    (draft := Draft(path)).remove("p", "x", [0])
    with pytest.raises(Invalid, match=r"programmes\.p\.rewards\.x\.routes"):
        draft.encoded()
