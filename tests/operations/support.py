from tests.admin.helpers import pause
from tests.support.waiting import eventually
from tests.support.world import STAFF, gbp, treat

SALES_REPORTED = "/v1/suppliers/rewardops/orders"
_DOLLARS = {"amount": "5.00", "currency": "USD"}
SALE = {
    "catalogue_token": "offsite-catalog-61",
    "reference": "sale-77",
    "member": {"id": "e-17", "name": "Test Customer", "email": "test@example.com"},
    "items": [{"name": "Notebook", "member_paid": _DOLLARS, "cost": _DOLLARS}],
}


async def issued(world, what=None):
    order = await world.place(what or treat("giftpro"))
    (code,) = await world.codes(order)
    return order, code["value"]


async def queued_redeem(world):
    """Also its code. GiftPro is left paused."""
    _, code = await issued(world)
    await pause(world, "giftpro")
    reply = await world.post("codes/redeem", {"code": code, "amount": gbp("4")})
    assert (reply.status_code, reply.json()["status"]) == (202, "queued")
    return reply.json(), code


async def withdraw(world, operation):
    return await world.api.post(f"{STAFF}/operations/{operation['id']}/cancel")


async def operation_when(world, operation, status):
    async def arrived():
        latest = (await world.api.get(f"{STAFF}/operations/{operation['id']}")).json()
        return latest["status"] == status and latest

    return await eventually(arrived)


async def sell(world, key="sale-77", body=SALE):
    return await world.admin.post(SALES_REPORTED, json=body, headers={"Idempotency-Key": key})


async def billed(world):
    return len(await world.control["rewardops"].actions("supplier_order"))


async def only_case(world):
    async def cases():
        return (await world.admin.get("/v1/admin/review")).json()["data"]

    (case,) = await eventually(cases)
    return case
