"""What holds for all three adapters, each against its sandbox."""

from pathlib import Path

import pytest
from msgspec.structs import replace

from gateway.sandbox.rewardops.switches import SWITCHES
from providers.contract import AdapterContract, connect, listings_of, place, placement_for
from providers.errors import NotSent, OutcomeUnknown, Refused
from providers.orders import Concern, Search
from providers.port import ConnectionSettings
from providers.registry import adapter_type
from tests.providers.helpers import now, read
from tests.support.references import HIDING, hide_reference


@pytest.fixture(params=["gps", "rewardops", "giftpro"])
def kind(request):
    return request.param


def test_the_providers_page_lists_its_settings(kind):
    page = (Path(__file__).parents[2] / f"docs/providers/{kind}.md").read_text()
    adapter = adapter_type(kind)
    own = set(adapter.settings_type.__struct_fields__) - set(ConnectionSettings.__struct_fields__)
    assert [name for name in own if f"`{name}" not in page] == []


async def test_the_sandboxs_page_lists_its_switches(simulator):
    page = (Path(__file__).parents[2] / "docs/integrating/sandbox.md").read_text()
    assert [name for name in await simulator.known_switches() if f"`{name}`" not in page] == []


@pytest.mark.parametrize(
    ("kind", "switches"),
    [
        ("rewardops", []),
        ("giftpro", []),
        ("giftpro", ["paged_vouchers"]),
        ("giftpro", ["paged_vouchers", "pages_from_zero"]),
    ],
)
async def test_a_product_withdrawn_between_pages_takes_no_other(
    configured, simulator, kind, switches
):
    adapter = await configured(**({"page_size": 10} if kind == "rewardops" else {}))
    await simulator.switch(*switches)
    whole = await listings_of(adapter)
    await simulator.fault("withdraw_product")
    meanwhile = await listings_of(adapter)
    assert sorted(x.product.id for x in meanwhile) == sorted(x.product.id for x in whole)
    assert await listings_of(adapter) == whole[1:]


# The switches that can be on together, and the settings that they then call for.
ALTERNATIVES = {
    "gps": (
        ["no_reference_lists", "no_catalogue_list", "shared_sku", "unstated_delivery"],
        {"catalogues": [1, 2], "default_delivery_charge": "4.5"},
    ),
    "rewardops": (
        [name for name in SWITCHES if name not in ("bills_regular_price", "lists_need_member")],
        {
            "price": "sale",
            "chosen_values": {"3021": {}},
            "emailed_cards": [3031],
            "member_spend": "unit",
        },
    ),
}


class TestWithEverySwitchOn(AdapterContract):
    @pytest.fixture(params=ALTERNATIVES)
    def kind(self, request):
        return request.param

    @pytest.fixture
    async def table(self, table, simulator, kind):
        switches, settings = ALTERNATIVES[kind]
        await simulator.switch(*switches)
        return table | settings


@pytest.mark.slow
class TestWithOurReferenceLeftOut(AdapterContract):
    @pytest.fixture(params=HIDING)
    def hiding(self, request):
        return request.param

    @pytest.fixture
    def kind(self, hiding):
        return hiding[0]

    @pytest.fixture
    def reference_hidden_in(self, hiding):
        kind, hidden = hiding
        # The GPS adapter reads an order from the list.
        return (*hidden, "get") if kind == "gps" and "list" in hidden else hidden

    @pytest.fixture
    async def table(self, table, simulator, hiding):
        await hide_reference(simulator, *hiding[1])
        return table


class TestBundledAdapter(AdapterContract):
    async def test_a_wrong_credential_is_named(self, table):
        secret = next(name for name in ("token", "client_secret", "api_key") if name in table)
        async with connect(table | {secret: "wrong"}) as adapter:
            with pytest.raises(NotSent, match=secret) as raised:
                await adapter.check()
        assert raised.value.code == "credentials_rejected"

    @pytest.mark.parametrize("fault", ["drop_after", "error_after", "cut_off", "html"])
    async def test_an_order_whose_reply_is_lost_is_unknown_then_found(
        self, adapter, simulator, placement, fault
    ):
        await simulator.fault(fault, "create_order")
        with pytest.raises(OutcomeUnknown):
            await place(adapter, placement)
        found = await adapter.find_orders([Search(placement, now())])
        (made,) = await simulator.ledger()
        assert [order.id for order in found[placement.reference].matches] == [str(made["id"])]

    @pytest.mark.parametrize(("fault", "error"), [("refuse", Refused), ("expire_token", NotSent)])
    async def test_the_vendors_own_refusal_is_definite(
        self, adapter, simulator, placement, fault, error
    ):
        await simulator.fault(fault, "create_order")
        with pytest.raises(error):
            await place(adapter, placement)
        assert await simulator.ledger() == []

    async def test_only_a_lookalike_without_a_reference_is_a_candidate(
        self, adapter, simulator, placement, on_sale
    ):
        await simulator.fault("hide_reference", "create_order", times=3)
        ours = await place(adapter, placement)
        stranger = replace(placement.recipient, email="stranger@example.com")
        await place(adapter, replace(placement, recipient=stranger))
        other = placement_for(*on_sale[1])
        same_person = replace(other.recipient, email=placement.recipient.email)
        await place(adapter, replace(other, customer=placement.customer, recipient=same_person))
        finding = (await adapter.find_orders([Search(placement, now())]))[placement.reference]
        assert finding.matches == []
        assert [order.id for order in finding.candidates] == [ours.id]

    async def test_an_unfamiliar_word_gives_no_status_and_a_concern(
        self, adapter, simulator, placement
    ):
        placed = await place(adapter, placement)
        await simulator.set_status(placed.id, "quarantined")
        seen = await read(adapter, placed)
        assert {seen.status, *(line.status for line in seen.lines)} == {None}
        assert seen.concerns == [Concern.UNFAMILIAR_STATUS]
        assert seen.provider_status == "quarantined"

    async def test_one_malformed_product_is_skipped_and_counted(self, adapter, simulator, kind):
        whole = await listings_of(adapter)
        if kind == "giftpro":  # where the voucher's own page would replace a bad list entry
            await simulator.edit_product(1, price="on request")
        else:
            await simulator.fault("malformed_product", "list_products")
        batches = [batch async for batch in adapter.fetch_catalogue()]
        [batch] = [batch for batch in batches if batch.skipped]
        first = {"gps": "HEADPHONES", "rewardops": "301", "giftpro": "1"}[kind]
        assert (batch.skipped, batch.skipped_ids) == (1, [first])
        assert "expected" in batch.skip_reasons[0]
        assert sum(len(batch.listings) for batch in batches) == len(whole) - 1

    async def test_a_large_catalogue_comes_whole_in_small_batches(self, adapter, simulator):
        before = len(await listings_of(adapter))
        await simulator.generate_products(250)
        sizes = [len(batch.listings) async for batch in adapter.fetch_catalogue()]
        assert sum(sizes) == before + 250
        assert max(sizes) <= 100

    async def test_a_read_is_retried_after_an_error_page_under_a_200(self, adapter, simulator):
        whole = await listings_of(adapter)
        await simulator.fault("html", "list_products")
        assert await listings_of(adapter) == whole
