import pickle

import pytest

from gateway.config import ConfigError, load_config

CLEAN = """\
[server]
port = 8080

[providers.gps-uk]
kind = "gps"
base_url = "https://gps.example.com"
token = "key:secret-token"
timeout = 2.5

[programmes.staff]
providers = ["gps-uk"]
currency = "GBP"
markup = 7.5

[programmes.staff.rewards.treat]
name = "£10 café treat"
routes = [{ provider = "gps-uk", sku = "8" }]

[clients.hr]
key = "hr-key-0123456789"
programmes = ["staff"]
scopes = ["catalogue:read"]
"""


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "rewards.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_config(path)

    return load


def edited(old, new):
    assert old in CLEAN
    return CLEAN.replace(old, new)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_any_unicode_encoding_and_line_ending_reads_the_same(load, encoding, newline):
    assert load(CLEAN.replace("\n", newline).encode(encoding)) == load(CLEAN)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (".com", ".com/"),
        (".com", ".com/api/v4"),
        (".com", ".com/API/v4/"),
        ("8080", '"8080"'),
        ("2.5", '" 2.5 "'),
        ("7.5", '"7.5%"'),
        ('"8"', "8"),
        ('"gps"', '"GPS"'),
        ('"gps"', '"ｇｐｓ"'),
        ('"catalogue:read"', '"ｃａｔａｌｏｇｕｅ：ｒｅａｄ"'),
        ('"GBP"', "“GBP”"),
        ('"GBP"', "‘GBP’"),
        ('"GBP"', '"GBP”'),
        ('"gps-uk", sku = "8"', "„gps-uk“, sku = “8”"),
        ("port = ", "\u3000port\u00a0=\u202f"),
        ("[clients.hr]", "\ufeff[clients.hr]\u200b"),
        ('"GBP"', '"gbp"'),
        ("secret-token", "secret-token\\n"),
        ("port = 8080", 'port = 8080\npublic_url = ""'),
        ("key:secret-token", "${TOKEN}"),
        ("key:secret-token", "${file:token.txt}"),
        ("8080", '"${UNSET_PORT:-8080}"'),
    ],
)
def test_other_ways_of_writing_a_value_read_the_same(load, tmp_path, monkeypatch, old, new):
    monkeypatch.setenv("TOKEN", "key:secret-token\n")
    (tmp_path / "token.txt").write_text("key:secret-token\r\n", encoding="utf-16")
    assert load(edited(old, new)) == load(CLEAN)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("port", "prot", "server.prot: is not known; did you mean port?"),
        ("[server]", "[sever]", "sever: is not known; did you mean server?"),
        ("8080", "80800", "server.port: must be between 0 and 65535"),
        ('"gps"', '"gsp"', "providers.gps-uk.kind: is not an installed adapter; did you mean gps?"),
        ("https://", "", "providers.gps-uk.base_url: must be an origin"),
        ("2.5", '"2,5"', "providers.gps-uk.timeout: a comma is ambiguous"),
        ("2.5", "inf", "providers.gps-uk.timeout: must be a plain number"),
        ("7.5", "0.075", 'markup: is ambiguous: write "0.075%" or "7.5%"'),
        ('["staff"]', '"staff"', "clients.hr.programmes: must be a list"),
        ('["staff"]', '["staf"]', "staf has no [programmes] table; did you mean staff?"),
        ("[providers.gps-uk]", "[[providers]]", "providers: must be an object"),
        ('"GBP"', "“G“B”P”", "line 12, column 15); text goes in straight quotes"),
        ("port = ", "port =\x0c", "line 2, column 7); the line has an invisible character"),
        ("[server]", "```toml\n[server]", "remove the ``` lines"),
        ("[clients.hr]", "[server]\n[clients.hr]", "it is given twice"),
        ("key:secret-token", "${UNSET}", "token: the environment variable UNSET is not set"),
        ("key:secret-token", "${file:absent}", "providers.gps-uk.token: cannot read"),
        ("key:secret-token", "${TOKEN", "providers.gps-uk.token: has a ${ that is not closed"),
        ("key:secret-token", "a${secret-token}", "token: has a ${...} that names no variable"),
        ("hr-key-0123456789", "secret-token", "clients.hr.key: must be at least 16"),
        ("[server]", '[store]\ndata_dir = "~nobody-here/x"\n[server]', "store.data_dir: "),
        ("[server]", '[store]\ndata_dir = "a\\u0000b"\n[server]', "store.data_dir: "),
        ("[server]", '[store]\ndata_dir = "D:\\temp\\new"\n[server]', "single quotes"),
        ("key:secret-token", "${file:~nobody-here/x}", "providers.gps-uk.token: "),
    ],
)
def test_a_mistake_is_named_with_its_fix_and_without_a_secret(load, old, new, message):
    with pytest.raises(ConfigError) as raised:
        load(edited(old, new))
    assert message in str(raised.value)
    assert "secret-token" not in str(raised.value)


def test_a_file_pasted_with_its_code_fence_reads_the_same(load):
    assert load(f"```toml\n{CLEAN}```\n") == load(CLEAN)


@pytest.mark.parametrize("written", ['"Sam’s “big” treat"', "‘Sam’s “big” treat’  # “a” it's"])
def test_curly_quotes_within_text_are_kept(load, written):
    config = load(edited('"£10 café treat"', written))
    assert config.programmes["staff"].rewards["treat"].name == "Sam’s “big” treat"


def test_an_exchange_rate_is_taken_as_a_spreadsheet_gives_it(load):
    config = load(edited("markup = 7.5", "exchange_rates = { INR = 0.0166666666666667 }"))
    assert str(config.programmes["staff"].exchange_rates["INR"]) == "0.0166666666666667"


def test_a_legacy_code_page_is_not_guessed(load):
    with pytest.raises(ConfigError, match="line 16 is not valid UTF-8; save it as UTF-8"):
        load(CLEAN.encode("cp1252"))


@pytest.mark.parametrize("content", ["", "\ufeff\n", "# to do\n"])
def test_an_empty_file_is_a_mistake_since_a_reload_may_catch_one_half_saved(load, content):
    with pytest.raises(ConfigError, match="it has no settings"):
        load(content)


def test_a_variables_value_is_never_read_as_toml_or_as_a_placeholder(load, monkeypatch):
    monkeypatch.setenv("TOKEN", 'a:"b\\#${HOME}')
    config = load(edited("key:secret-token", "${TOKEN}$${x}"))
    assert config.providers["gps-uk"].token == 'a:"b\\#${HOME}${x}'


def test_paths_are_relative_to_the_file(load, tmp_path):
    assert load(CLEAN).store.data_dir == str(tmp_path / "data")


def test_a_worker_receives_the_same_configuration_with_its_secrets_still_masked(load):
    received = pickle.loads(pickle.dumps(load(CLEAN)))
    assert received == load(CLEAN)
    assert "secret-token" not in repr(received)
    assert "hr-key" not in repr(received)


def test_a_mistyped_event_type_is_refused_with_the_right_one(load):
    with pytest.raises(ConfigError, match=r"clients.hr.event_types\[1\].*order.updated"):
        load(CLEAN + 'event_types = ["order.created", "order.update"]')
