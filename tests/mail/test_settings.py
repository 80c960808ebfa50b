import pytest

from gateway.config import ConfigError, read_config
from gateway.config.changes import changed_keys
from gateway.config.mail import Mailbox

MAIL = {"url": "smtp://mail.example.com", "from": "rewards@example.com"}


def mail(**changes):
    return read_config({"mail": MAIL | changes}).mail


def test_the_url_gives_the_relay_and_its_credentials():
    relay = mail(url="smtps://a%40b.example:p%2Fss@Mail.Example.com").url
    assert (relay.host, relay.port, relay.implicit_tls) == ("mail.example.com", 465, True)
    assert (relay.username, relay.password) == ("a@b.example", "p/ss")
    assert "p/ss" not in f"{relay} {relay!r}"


@pytest.mark.parametrize(
    "url",
    [
        "https://u:hunter2@mail.example.com",
        "smtp://u:hunter2/x@mail.example.com",
        "smtp://u:hunter2@mail.example.com:0",
        "smtp://u:hunter2@mail.example.com?tls=no",
        "smtp://hunter2@mail.example.com",
        "u:hunter2@mail.example.com",
    ],
)
def test_a_bad_url_is_refused_without_being_quoted(url):
    with pytest.raises(ConfigError, match=r"mail\.url") as refusal:
        mail(url=url)
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(
    ("changes", "verified"),
    [
        ({}, True),
        ({"require_tls": False}, False),
        ({"url": "smtp://localhost:25"}, False),
        ({"url": "smtp://[::1]:25"}, False),
        ({"url": "smtp://localhost.example.com"}, True),
        ({"url": "smtp://127.0.0.1:25", "require_tls": True}, True),
    ],
)
def test_tls_is_verified_except_on_loopback_or_when_turned_off(changes, verified):
    assert mail(**changes).verifies_tls is verified


@pytest.mark.parametrize(
    ("written", "name"),
    [
        ("a@example.com", ""),
        ("Acme, Inc. <a@example.com>", "Acme, Inc."),
        ('"Café <Ré>" <a@example.com>', "Café <Ré>"),
    ],
)
def test_the_sender_may_have_a_name(written, name):
    assert mail(**{"from": written}).sender == Mailbox(name, "a@example.com")


@pytest.mark.parametrize(
    "written", ["Rewards", "a@example.com, b@example.com", "A\nBcc: b@example.com <a@example.com>"]
)
def test_the_sender_is_one_address(written):
    with pytest.raises(ConfigError, match=r"mail\.from: must be one address"):
        mail(**{"from": written})


def test_a_reload_names_what_it_changes_in_mail():
    with_mail, without = read_config({"mail": MAIL}), read_config({})
    assert {"mail.url", "mail.from"} <= set(changed_keys(with_mail, without))
