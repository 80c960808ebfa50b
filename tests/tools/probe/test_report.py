"""The report holds nothing secret or personal."""

import json

import pytest

from gateway.tools.probe.report import report_of
from providers import confirmed
from providers.giftpro import GiftProAdapter
from tests.tools.probe.support import KINDS, RECIPIENT, printed, written

pytestmark = pytest.mark.slow

PERSONAL = ["wilhelmina", "quarrington", "2079460123", "larkspur", "ottermouth", "ot1 2xy"]


@pytest.mark.parametrize("kind", KINDS)
async def test_it_has_shapes_and_no_credential_code_or_recipient(prober, kind):
    run = await prober.buy_and_follow(kind, cancel=kind != "gps")
    (order,) = await prober.control(kind).ledger()
    assert order["codes"] or kind == "gps"
    table = prober.sandbox.connections[kind]
    secrets = [x for name, x in table.items() if name.endswith(("token", "key", "secret", "t_id"))]
    secrets += [x.request.headers["authorization"].split()[-1] for x in run.evidence.exchanges]
    secrets += order["codes"]
    report, terminal = written(run).lower(), printed(run).lower()
    for secret in secrets:
        assert str(secret).lower() not in report + terminal
    for private in (*PERSONAL, order["id"], "127.0.0.1", "http:", "@"):
        assert private not in report
    (created,) = (x for x in json.loads(report)["replies"] if x["operation"] == "create_order")
    assert len(created["fields"]) > 10


async def test_keys_that_are_data_are_hidden(prober):
    control = prober.control("gps")
    keyed = {"jane@example.com": 1, "ABCD-1234": 1, "48213": 1, "winterberry": 1, "Jane": 1}
    extra = {"holders": keyed, "stock_levels": {"stock_name": "x"}, "gift": "snowdrop"}
    in_a_record = {"jo@example.com": 1, "https://example.com/x": 1, "XQ7PL2": 1, "snowdrop": 1}
    await control.edit_product((await control.products())[0]["sku"], **extra, **in_a_record)
    run = await prober.read("gps")
    for key in (*keyed, *in_a_record):
        assert key not in written(run)
    (shape,) = (x for x in report_of(run).replies if x.operation == "list_products")
    assert shape.fields["$[].holders.*"] == ["integer"]
    assert shape.fields["$[].stock_levels.stock_name"] == ["text"]


async def test_an_errors_text_and_a_status_that_names_someone_reach_only_the_terminal(prober):
    await prober.buy("gps")
    control = prober.control("gps")
    await control.set_status((await control.ledger())[0]["id"], "held for Wilhelmina")
    await control.fault("refuse", "create_order")
    run = await prober.buy("gps", key="2")
    for text in ("was declined", "held for Wilhelmina"):
        assert text in printed(run)
        assert text not in written(run)


async def test_what_a_careless_adapter_quotes_is_masked(prober, monkeypatch):
    async def careless(evidence):
        (asset,) = evidence.bought().order.lines[0].assets
        return confirmed(f"{asset.value} {evidence.adapter.settings.api_key} {RECIPIENT.email}")

    monkeypatch.setattr(GiftProAdapter, "probes", lambda self: {"careless": careless})
    run = await prober.buy("giftpro")
    assert report_of(run).assumptions["careless"].detail == "*** *** ***"
    assert f"*** *** {RECIPIENT.email}" in printed(run)
