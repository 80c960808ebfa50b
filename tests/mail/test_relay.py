"""TLS and the login, through `mail test` and `check`."""

import asyncio

import pytest
from click.testing import CliRunner

from gateway.cli import main
from tests.support.mail import PASSWORD, MailRelay
from tests.support.processes import store_table, to_toml


@pytest.fixture
def run(tmp_path, store_settings):
    async def run(mail, *arguments, **tables):
        path = tmp_path / "rewards.toml"
        tables |= {"store": store_table(store_settings)} | ({"mail": mail} if mail else {})
        path.write_text(to_toml(tables))
        result = await asyncio.to_thread(
            CliRunner().invoke, main, [*arguments, "--config", str(path)], catch_exceptions=False
        )
        assert PASSWORD not in result.output
        return result

    return run


@pytest.mark.parametrize("tls", ["starttls", "implicit", None])
async def test_a_sample_is_sent(run, tmp_path, tls):
    async with MailRelay(tmp_path, tls=tls) as relay:
        table = relay.table(reply_to="Help <help@example.com>")
        result = await run(table, "mail", "test", "ada@example.org")
    [mail] = relay.received
    assert (result.exit_code, mail.to, relay.logins) == (0, "ada@example.org", bool(tls))
    assert ("SAMPLE-0000" in mail.html, mail.id in result.output) == (True, True)
    assert mail.message["Reply-To"] == "Help <help@example.com>"


@pytest.mark.parametrize(
    ("tls", "changes", "why"),
    [
        ("starttls", {"ca_file": None, "require_tls": True}, "certificate is not trusted"),
        ("implicit", {"ca_file": None, "require_tls": True}, "certificate is not trusted"),
        (None, {"require_tls": True}, "does not offer STARTTLS"),
    ],
)
async def test_no_password_or_message_goes_without_verified_tls(run, tmp_path, tls, changes, why):
    async with MailRelay(tmp_path, tls=tls) as relay:
        for command in (["check"], ["mail", "test", "ada@example.org"]):
            result = await run(relay.table(**changes), *command)
            assert (result.exit_code, why in result.output) == (1, True), result.output
    assert (relay.logins, relay.attempts) == (0, [])


async def test_a_certificate_for_another_name_is_refused(run, relay):
    table = relay.table(url=relay.table()["url"].replace("127.0.0.1", "localhost"))
    assert "certificate is not trusted" in (await run(table, "check")).output


async def test_on_loopback_any_certificate_will_do(run, relay):
    assert (await run(relay.table(ca_file=None), "mail", "test", "a@example.org")).exit_code == 0


async def test_check_logs_in_and_sends_nothing(run, relay):
    result = await run(relay.table(), "check")
    assert (result.exit_code, relay.logins, relay.attempts) == (0, 1, [])
    assert f"mail: 127.0.0.1:{relay.port}" in result.output
    wrong = await run(relay.table(url=relay.table()["url"].replace("7c1e9b", "x")), "check")
    assert (wrong.exit_code, "check the password in mail.url" in wrong.output) == (1, True)
    await relay.go_down()
    assert "cannot be reached" in (await run(relay.table(), "check")).output


async def test_an_address_outside_ascii_needs_a_relay_that_takes_it(run, tmp_path):
    async with MailRelay(tmp_path, smtputf8=False) as relay:
        assert (await run(relay.table(), "mail", "test", "ada@bücher.example")).exit_code == 0
        refused = await run(relay.table(), "mail", "test", "zoë@example.org")
        assert [mail.to for mail in relay.received] == ["ada@xn--bcher-kva.example"]
        assert (refused.exit_code, "SMTPUTF8" in refused.output) == (1, True)
    async with MailRelay(tmp_path) as relay:
        await run(relay.table(), "mail", "test", "zoë@example.org")
        assert [mail.to for mail in relay.received] == ["zoë@example.org"]


async def test_the_command_says_what_it_lacks(run, relay):
    assert "no [mail] table" in (await run(None, "mail", "test", "ada@example.org")).output
    assert "one e-mail address" in (await run(relay.table(), "mail", "test", "ada")).output
    unknown = await run(relay.table(), "mail", "test", "a@example.org", "--programme", "staff")
    assert (unknown.exit_code, relay.attempts) == (2, [])
