"""What the working tree must do with what the old release stored."""

from collections import Counter

from tests.finance.books import amount, sums
from tests.support.waiting import eventually
from tests.upgrade.before import provider_id
from tests.upgrade.client import path_of
from tests.upgrade.comparing import assert_contained
from tests.upgrade.deployment import PROVIDERS
from tests.upgrade.history import STAFF, gbp

# What each piece of open work must come to.
ENDINGS = {
    "accepted": "fulfilled",
    "processing": "fulfilled",
    "codes pending": "fulfilled",
    "in review": "accepted",
    "in mid-send": "accepted",
    "unconfirmed at gps": "accepted",
    "unconfirmed at rewardops": "accepted",
    "unconfirmed at giftpro": "fulfilled",
    "queued reward": "accepted",
    "queued voucher": "fulfilled",
    "unconfirmed cancel": "succeeded",
    "refund unconfirmed": "refunded",
    "queued cancel": "succeeded",
    "refund queued": "refunded",
    "queued top-up": "succeeded",
    "redeem in review": "succeeded",
}


async def reads_the_same(api, answers):
    assert_contained(answers, {path: await api.get(path) for path in answers})


def of_settled_work(answers, history):
    """The answers that neither finishing the open work nor a restore may change."""
    open_work = {*ENDINGS, "unfamiliar", "held"}
    settled = tuple(path_of(history[key]) for key in history.records.keys() - open_work)
    return {path: answer for path, answer in answers.items() if path.startswith(settled)}


async def keys_replay(api, history):
    for key, (path, body) in history.requests.items():
        reply = await api.send(path, body, key)
        seen = reply.status_code, reply.headers.get("Idempotent-Replayed"), reply.json().get("id")
        assert seen == (200, "true", history[key]["id"]), f"The key {key!r}: {seen} {reply.text}"

    path, body = history.requests["voucher"]
    reply = await api.send(path, body | {"reference": "another"}, "voucher")
    assert reply.json().get("code") == "idempotency_key_reused", reply.text


async def spend_still_counts(api, history):
    capped, basket = "/v1/programmes/capped", history.basket("giftpro")
    reply = await api.send(f"{capped}/orders", basket, "over the limit")
    assert reply.json().get("code") == "spend_limit_exceeded", f"Spend is forgotten: {reply.text}"
    basket = history.basket(history.items["giftpro"] | {"value": gbp("5.00")})
    preview = await api.post(f"{capped}/order-previews", basket, "within the limit")
    assert preview["spendable"] == gbp("5.00"), preview


async def journal_adds_up(api, history):
    """Each stored order is entered once, and the journal, reports and budget agree with it."""
    for programme in (STAFF, "/v1/programmes/capped"):

        async def is_open(programme=programme):
            return (await api.http.get(f"{programme}/journal")).status_code != 503

        await eventually(is_open)
        # A held order is entered only at its release.
        orders = [each for each in await api.every(f"{programme}/orders") if not each["hold"]]
        entries = await api.every(f"{programme}/journal")
        of_orders = [entry for entry in entries if entry["order_id"]]
        opened = [e for e in of_orders if e["type"] == "ordered"]
        assert {e["opening"] for e in opened} == {not history.has_journal}, opened
        ordered = sums((order["id"], amount(order["total"])) for order in orders)
        assert sums((e["order_id"], amount(e["amount"])) for e in opened) == ordered != {}
        made = {order["id"]: order["created_at"][:10] for order in orders}
        assert all(entry["date"] == made[entry["order_id"]] for entry in opened), opened
        net = sums((order["id"], amount(order["net_total"])) for order in orders)
        assert sums((e["order_id"], amount(e["amount"])) for e in of_orders) == net, entries

        spent = sum(amount(order["net_total"]) for order in orders if not order["imported"])
        topped_up = sum(amount(e["amount"]) for e in entries if e["type"] == "topped_up")
        assert bool(topped_up) == (programme == STAFF), entries
        for group_by in ("month", "provider", "reward", "customer", "client", "team"):
            rows = await api.every(f"{programme}/reports/spend", group_by=group_by)
            assert sum(amount(row["total"]) for row in rows) == spent + topped_up, rows
        budget = await api.get(f"{programme}/budget")
        assert amount(budget["per_month"]["spent"]) == spent, budget


async def codes_and_pingbacks_are_known(api, history, control):
    code, *_ = await api.codes(history["voucher"])
    found = await api.post(f"{STAFF}/codes/lookup", {"code": code})
    assert found["balance"] == gbp("11.00"), found

    placed = await control["gps"].order(provider_id(history["accepted"]))
    await api.http.get(placed["document"]["pingback_url"])

    # Any token gets the same answer, so only the metric tells that this one was recognised.
    async def pingbacks_counted():
        lines = (await api.http.get("/metrics")).text.splitlines()
        counts = (line for line in lines if line.startswith("rewards_pingbacks_total"))
        return [line for line in counts if float(line.split()[-1])]

    (counted,) = await eventually(pingbacks_counted)
    assert 'outcome="stored"' in counted, f"The old pingback URL is not recognised: {counted}"


async def import_is_remembered(api):
    for programme, elsewhere in (("staff", 0), ("capped", 1)):
        report = await api.import_from_gps(programme)
        counts = report["imported"], report["in_other_programme"]
        assert counts == (0, elsewhere), f"Importing again into {programme}: {report}"


async def backlog_is_delivered(answers, receivers):
    """A receiver accepts only what is signed with the secret that the old release used."""
    pages = [page["data"] for path, page in answers.items() if "/events?" in path]
    owed = {each["id"]: each for page in pages for each in page if each["type"][:6] == "order."}
    for receiver in receivers.values():
        receiver.deliveries.clear()
        receiver.recover()
    for name, receiver in receivers.items():

        def received(receiver=receiver, name=name):
            refused = [each.id for each in receiver.deliveries if each.status == 401]
            assert not refused, f"The {name} endpoint's old secret does not verify {refused[0]}"
            events = {each["id"]: each for each in receiver.events()}
            return owed.keys() <= events.keys() and events

        assert_contained(owed, await eventually(received))


async def resume(api):
    for name in PROVIDERS:
        await api.post(f"/v1/admin/connections/{name}/resume")


async def open_work_finishes(api, history, control):
    await resume(api)
    for key in ("accepted", "processing"):
        await control["gps"].set_status(provider_id(history[key]), "dispatched")
    await control["giftpro"].advance(provider_id(history["codes pending"]))

    review, reason = "/v1/admin/review", {"reason": "Checked with the provider"}
    await api.post(f"{review}/{history['in review']['fulfilments'][0]['id']}/resend", reason)
    await api.post(f"{review}/{history['redeem in review']['results'][0]['id']}/confirm", reason)
    await api.post(f"{review}/{history['unfamiliar']['fulfilments'][0]['id']}/dismiss", reason)

    for key, status in ENDINGS.items():
        await api.until(history[key], status=status, needs_review=False)
    for key in ("codes pending", "unconfirmed at giftpro", "queued voucher"):
        assert len(await api.codes(history[key])) == 1
    cases = (await api.get(review))["data"]
    undecided = [history["returned"]["id"]]
    assert [case["order_id"] for case in cases] == undecided, f"In review: {cases}"


def still_owed(history):
    """What the providers had not done when the old release stopped, in their ledgers' terms."""

    def reference(key):
        return history[key]["fulfilments"][0]["id"]

    return [
        ("gps", "order", reference("in review")),
        ("gps", "order", reference("queued reward")),
        ("giftpro", "order", reference("queued voucher")),
        ("giftpro", "refund", reference("refund queued")),
        ("giftpro", "top_up", reference("voucher")),
    ]


async def ledgers_show(deployment, expected):
    done, expected = Counter(await deployment.ledgers()), Counter(expected)
    assert done == expected, f"Too many: {done - expected}. Missing: {expected - done}"


async def restored_work_is_found(api, history):
    """What was open in the backup has been bought since, so it must be linked and not sent."""
    await resume(api)
    for key in ("queued reward", "queued voucher", "in mid-send", "unconfirmed at gps"):
        await api.until(history[key], status=ENDINGS[key])
    await api.until(history["queued cancel"], status="succeeded")
    await api.until(history["queued top-up"], status="unconfirmed", needs_review=True)
    if "held" in history.records:
        await api.until(history["held"], status="held", needs_review=True)
