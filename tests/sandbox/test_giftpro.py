from datetime import UTC, datetime, timedelta

import pytest

from tests.sandbox.vendor_requests import order_giftpro


@pytest.fixture
def kind():
    return "giftpro"


def reason(reply):
    return reply.json()["result"]["reason"]


async def bought(api):
    """An order's path, and the paths of its two codes: 10 spendable in parts, 59 all at once."""
    order = f"/orders/{(await order_giftpro(api)).json()['orderID']}"
    rows = (await api.get(f"{order}/rows/")).json().values()
    return order, *(f"/codes/{row['redeemCode']}" for row in rows)


async def test_the_catalogue_has_categories_and_a_chosen_value(api):
    categories = {each["categoryID"] for each in (await api.get("/categories/")).json()["data"]}
    voucher = (await api.get("/vouchers/8/")).json()
    assert (voucher["minimum"], voucher["maximum"]) == (5, 500)
    assert categories >= set(voucher["categories"])
    assert (await api.get("/vouchers")).status_code == 404


async def test_a_bad_order_buys_nothing(api, control):
    for fields, expected in [
        ({"domainID": "1"}, "invalid_params"),
        ({"methodID": "12"}, "missing_required_field"),
        ({"complimentary": "true"}, "invalid_params"),
        ({"items[0][options][Value]": "501"}, "invalid_params"),
        ({"items[1][options][Value]": "5"}, "invalid_params"),
        ({"items[1][productID]": "2"}, "invalid_params"),
        ({"items[1][productID]": "5"}, "out_of_stock"),
        ({"items[1][productID]": "10"}, "invalid_params"),
    ]:
        assert reason(await order_giftpro(api, fields)) == expected, fields
    broken = await api.post("/orders/", content="{", headers={"Content-Type": "application/json"})
    assert reason(broken) == "invalid_json_syntax"
    assert await control.ledger() == []


async def test_a_multipart_form_is_read_as_text_and_a_broken_one_is_refused(api):
    order, *_ = await bought(api)
    (after,) = (await api.post(f"{order}/", files={"customerName": (None, "Zoë")})).json()
    assert after["customerName"] == "Zoë"
    upload = await api.post(f"{order}/", files={"customerName": ("name.txt", "Ada")})
    assert upload.status_code == 400
    for content_type in ("multipart/form-data", "multipart/form-data; boundary=x"):
        broken = await api.post(f"{order}/", content="--x", headers={"Content-Type": content_type})
        assert broken.status_code == 400


async def test_an_update_changes_only_what_it_names(api):
    order, *_ = await bought(api)
    change = {"customerName": "Zoë", "billingAddress[locality]": "Bath"}
    (after,) = (await api.post(f"{order}/", data=change)).json()
    assert (after["customerName"], after["billingAddressLocality"]) == ("Zoë", "Bath")
    assert (after["emailAddress"], after["total"]) == ("ada@example.com", 69)


async def test_orders_are_listed_newest_first_in_local_time(api):
    async def listed(**query):
        return [order["orderID"] for order in (await api.get("/orders/", params=query)).json()]

    def since(hours):
        moment = datetime.now(UTC) - timedelta(hours=hours)
        return {"orders.dateCreated[gte]": f"{moment:%Y-%m-%d %H:%M:%S}"}

    ids = [(await order_giftpro(api)).json()["orderID"] for _ in range(51)]
    assert await listed(**since(6)) == ids[:0:-1]
    assert await listed(p=2) == ids[:1]
    assert await listed(**since(1)) == []


async def test_a_redeem_without_an_amount_spends_everything(api, control):
    order, code, whole = await bought(api)
    here = {"locationID": "31"}
    assert (await api.post(f"{code}/redeem/", data=here | {"amount": "2.50"})).json()[
        "balance"
    ] == 7.5
    assert (await api.post(f"{code}/topup/", data=here | {"amount": "5"})).json()["balance"] == 12.5
    assert (
        reason(await api.post(f"{code}/redeem/", data=here | {"amount": "13"}))
        == "insufficient_balance"
    )
    assert (
        reason(await api.post(f"{whole}/redeem/", data=here | {"amount": "1"}))
        == "not_partially_redeemable"
    )
    assert reason(await api.get(f"{code}/?locationID=9")) == "location_not_allowed"
    await api.post(f"{code}/redeem/", data=here)
    found = (await api.get(f"{code}/")).json()
    assert (found["status"], found["balances"]["current"]) == ("Redeemed", {"GBP": 0})
    assert [action["amount"] for action in await control.actions("redeem")] == ["2.50", "12.50"]
    assert (await api.get("/balance_events/")).json()["data"][0] == found["redeemHistory"][-1]
    assert reason(await api.post(f"{order}/refund/")) == "voucher_used"


async def test_a_refund_voids_the_codes_once(api, control):
    order, code, _ = await bought(api)
    assert (await api.post(f"{order}/refund/", data={"releaseCodes": "1"})).json()[0]["refunded"]
    assert (await api.get(f"{code}/")).json()["status"] == "Void"
    assert reason(await api.post(f"{order}/refund/")) == "order_already_refunded"
    assert [each["kind"] for each in await control.actions()] == ["refund", "repeated_refund"]


async def test_only_three_of_the_eight_statuses_can_be_spent(api, control):
    spendable = ["Valid", "Grace Period", "Partially Redeemed"]
    for status in [*spendable, "Redeemed", "Void", "Chargeback", "Not Yet Valid", "Expired"]:
        order, code, _ = await bought(api)
        await control.set_status(order.removeprefix("/orders/"), status)
        assert (await api.get(f"{code}/")).json()["status"] == status
        reply = await api.post(f"{code}/redeem/", data={"locationID": "31", "amount": "1"})
        assert reply.is_success == (status in spendable)


async def test_withheld_codes_appear_after_a_step(api, control):
    await control.fault("withhold_codes")
    order, code, _ = await bought(api)
    assert code == "/codes/"
    await control.finish()
    assert all(row["redeemCode"] for row in (await api.get(f"{order}/rows/")).json().values())
