"""How a message is written, by the gateway's templates and by a programme's."""

from datetime import UTC, datetime
from types import SimpleNamespace

import pytest

from gateway.config import ConfigError, read_config
from gateway.config.mail import MailTemplates
from gateway.mail.composing import compose
from gateway.mail.letters import Detail, Letter, Reward, Voucher
from gateway.mail.samples import SAMPLES
from gateway.orders.model.vouchers import vouchers_of
from schemas.codes import Asset, IssuedStatus
from schemas.lifecycle import Status
from tests.mail.support import ADA, until_emails, valid_codes, with_code
from tests.support.mail import Mail
from tests.support.world import placed_as

CODES = "{% for r in rewards %}{% for v in r.vouchers %}{% for d in v.details %}{{ d.value }} "
CODES += "{% endfor %}{% endfor %}{% endfor %}"


def written(letter):
    table = {"url": "smtp://localhost", "from": "Café, Inc. <rewards@example.com>"}
    message = compose(
        letter,
        MailTemplates(),
        read_config({"mail": table}).mail,
        to="ada@example.org",
        message_id="<1@example.com>",
        date=datetime.now(UTC),
    )
    return Mail("ada@example.org", message.as_bytes(), None)


async def use(world, tmp_path, **sources):
    for part, source in sources.items():
        (tmp_path / part).write_text(source)
    files = {part: str(tmp_path / part) for part in sources}
    await world.reconfigure(programmes={"staff": {"mail_templates": files}})


@pytest.mark.parametrize("name", SAMPLES)
def test_every_kind_of_letter_is_plain_ascii_on_the_wire_and_fetches_nothing(name):
    mail = written(SAMPLES[name])
    assert mail.raw.isascii()
    assert [each.display_name for each in mail.message["From"].addresses] == ["Café, Inc."]
    assert "None" not in mail.text + mail.html + mail.subject
    assert "src=" not in mail.html


@pytest.mark.parametrize(
    "text",
    [
        '"><b id="injected">{{ 7 * 7 }}</b>',
        "x\r\nBcc: injected@example.org",
        "x\u2028Bcc: injected@example.org",
        "=?utf-8?q?x=0D=0ABcc:_injected@example.org?=",
    ],
)
def test_names_and_messages_stay_text(text):
    voucher = Voucher(details=[Detail(label=text, value=text)])
    reward = Reward(name=text, message=text, vouchers=[voucher], instructions=text, terms=text)
    names = {"recipient_name": text, "giver_name": text, "reference": text}
    mail = written(Letter(kind="codes", order_id="ord_1", rewards=[reward], **names))
    assert mail.message.keys() == written(SAMPLES["a voucher"]).message.keys()
    assert "\n" not in mail.subject
    assert ("<b " in mail.html, ">49<" in mail.text) == (False, False)


async def test_only_a_web_address_becomes_a_link(world, relay):
    order = await with_code(world, "rewardops")
    await until_emails(world, order, "sent")
    links = [
        {"label": "Open", "value": url} for url in ("javascript:x()", "https://a.example/?a&b")
    ]
    await world.control["rewardops"].set_status(placed_as(order), assets={"links": links})
    await world.gateway.orders.refresh(order["id"])
    mail = (await relay.wait_for(2))[1]
    assert 'href="https://a.example/?a&amp;b"' in mail.html
    assert 'href="javascript' not in mail.html


@pytest.mark.parametrize(
    ("stored", "withdrawn", "units"),
    [
        ("cpcp", [], [[0, 1], [2, 3]]),
        ("ccpp", [], [[0, 2], [1, 3]]),
        ("ccp", [], [[1, 2], [0]]),
        ("cpcp", [0, 1], [[2, 3]]),
        ("cpcpc", [0], [[2, 3], [1, 4]]),
        # Two replaced codes: nothing says which PIN is whose, so none is paired by guess.
        ("cpcpcc", [0, 2], [[1], [3], [4], [5]]),
    ],
)
def test_a_pin_is_shown_with_its_own_code(stored, withdrawn, units):
    item = SimpleNamespace(
        assets=[Asset(type={"c": "code", "p": "pin"}[each], value="x") for each in stored],
        withdrawn_assets=dict.fromkeys(withdrawn, IssuedStatus.REPLACED),
        status=Status.FULFILLED,
    )
    assert vouchers_of(item) == units


async def test_a_programme_may_have_its_own_templates(world, relay, tmp_path):
    html = "<p>{{ rewards[0].message }}</p>" + CODES
    await use(world, tmp_path, subject="Danke,\n{{ recipient_name }}", html=html)
    order = await with_code(world, message="<3")
    [mail], [code] = await relay.wait_for(1), await valid_codes(world, order)
    assert mail.subject == f"Danke, {ADA['name']}"
    assert mail.html.strip() == f"<p>&lt;3</p>{code}"
    assert "Here is your reward" in mail.text


@pytest.mark.parametrize(
    ("source", "why"),
    [
        ("\n{% if %}", "mistake on line 2"),
        ("{{ recipient }}" + CODES, "'recipient' is undefined"),
        ("{{ rewards[0].vouchers[0].details[0].value }}", "each detail"),
        ("{{ rewards[0].vouchers[0].valid_until }}" + CODES, "fails for a message alone"),
        ("{{ rewards.__class__.__mro__ }}" + CODES, "unsafe"),
        ("{{ rewards.clear() }}" + CODES, "unsafe"),
        ("{% include 'rewards.toml' %}" + CODES, "no loader"),
    ],
)
async def test_a_reload_refuses_a_bad_template(world, tmp_path, source, why):
    with pytest.raises(ConfigError, match=rf"programmes\.staff\.mail_templates\.text: .*{why}"):
        await use(world, tmp_path, text=source)


async def test_a_template_that_fails_on_a_real_order_gives_way(world, relay, tmp_path):
    source = "{% if recipient_name != 'Ada Recipient' %}" + CODES + "{% endif %}"
    await use(world, tmp_path, text=source)
    order = await with_code(world)
    [mail], [code] = await relay.wait_for(1), await valid_codes(world, order)
    assert f"Code: {code}" in mail.text


def test_a_templates_path_is_relative_to_the_configuration(tmp_path):
    (tmp_path / "subject.txt").write_text("Hello")
    programme = {"providers": ["gps"], "mail_templates": {"subject": "subject.txt"}}
    gps = {"kind": "gps", "base_url": "https://gps.example.com", "token": "t"}
    tables = {"providers": {"gps": gps}, "programmes": {"staff": programme}}
    templates = read_config(tables, folder=tmp_path).programmes["staff"].mail_templates
    assert templates.subject.source == "Hello"
    with pytest.raises(ConfigError, match=r"mail_templates\.subject: cannot read"):
        read_config(tables, folder=tmp_path / "elsewhere")
