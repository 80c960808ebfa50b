"""Made-up letters, for `mail test` and for checking a programme's templates."""

from gateway.mail.letters import Detail, Letter, Parcel, Reward, Voucher

_ORDER_ID = "ord_sample"

SAMPLE = Letter(
    kind="codes",
    order_id=_ORDER_ID,
    reference="sample-1",
    recipient_name="Sample Recipient",
    rewards=[
        Reward(
            name="Sample voucher",
            value="10.00 GBP",
            message="This is a test of the gateway's e-mail. The code in it is worth nothing.",
            vouchers=[
                Voucher(
                    details=[
                        Detail(label="Code", value="SAMPLE-0000-0000"),
                        Detail(label="PIN", value="4821"),
                        Detail(label="Spend it", value="https://example.com/", is_link=True),
                    ],
                    valid_from="1 January 2030",
                    valid_until="31 December 2030",
                )
            ],
            instructions="Enter the code and the PIN at the checkout.",
            terms="Not for resale.",
        )
    ],
)

_BARE = [Voucher(details=[Detail(label="Code", value=f"SAMPLE-{n}")]) for n in (1, 2, 3)]
_TRACKED = Parcel(
    carrier="Sample Post", number="SP1", url="https://example.com/", expected="2 January 2030"
)

# Each shape of letter that a template will meet.
SAMPLES = {
    "a voucher": SAMPLE,
    "several vouchers with few details": Letter(
        kind="codes",
        order_id=_ORDER_ID,
        is_replacement=True,
        rewards=[Reward(name="One", vouchers=_BARE[:2]), Reward(name="Two", vouchers=_BARE[2:])],
    ),
    "a message alone": Letter(
        kind="message",
        order_id=_ORDER_ID,
        giver_name="Sample Giver",
        sender_name="Rewards",
        rewards=[Reward(name="One", message="Thank you")],
    ),
    "parcels": Letter(
        kind="parcel",
        order_id=_ORDER_ID,
        rewards=[Reward(name="One", parcels=[_TRACKED, Parcel()])],
    ),
}
