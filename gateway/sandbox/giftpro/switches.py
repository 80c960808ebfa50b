"""Other ways in which GiftPro may behave, and how they change a voucher."""

from gateway.sandbox.calls import Json

SWITCHES = {
    "paged_vouchers": "Vouchers come ten to a page",
    "pages_from_zero": "The first page is p=0",
    "past_end_404": "A page past the end of a list is a 404",
    "bare_404": "A 404 has no body",
    "basic_challenge": "A bad key gets a 401 with a Basic challenge and no JSON",
    "listed_values": "Voucher 8 takes only 10.00, 25.00, 50.00 or 100.00, written just so",
    "custom_value": "Voucher 8 lists those values, and custom for any other in its range",
    "unfamiliar_values": "Voucher 8 has a price of 0, and its range under unfamiliar names",
    "keyed_options": "A voucher's options are an object, keyed by optionKey",
    "bare_option_values": "An option's values are bare strings",
    "hidden_voucher": "Voucher 7 is Hidden, and can be ordered all the same",
    "update_keeps_email": "An update succeeds, but leaves the e-mail address as it was",
    "silent_voids": "Voiding or refunding a voucher makes no entry in the list of balance events",
    "transactions": "An order lists its payment and any refund as transactions",
    "unfamiliar_refusal": "An order for what is not on sale or is sold out gets a 409, not_sold",
}
VOUCHERS_PER_PAGE = 10
CUSTOM = "custom"
_VALUES = ("10.00", "25.00", "50.00", "100.00")
_HIDDEN, _CHOSEN_VALUE = 7, 8


def as_sold(voucher: Json, switches: frozenset[str]) -> Json:
    """A voucher as the switches change it, which is what an order is checked against."""
    if voucher["productID"] == _HIDDEN and "hidden_voucher" in switches:
        return voucher | {"visibility": "Hidden"}
    if voucher["productID"] != _CHOSEN_VALUE:
        return voucher
    if "custom_value" in switches:
        return voucher | {"options": [_value_option(*_VALUES, CUSTOM)]}
    if "listed_values" in switches:
        return voucher | {"options": [_value_option(*_VALUES)], "minimum": None, "maximum": None}
    return voucher


def as_published(voucher: Json, switches: frozenset[str]) -> Json:
    voucher = as_sold(voucher, switches)
    if voucher["productID"] == _CHOSEN_VALUE and "unfamiliar_values" in switches:
        amounts = {"from": voucher["minimum"], "to": voucher["maximum"]}
        return voucher | {"price": 0, "minimum": 0, "maximum": 0, "options": [], "amounts": amounts}
    if not (options := voucher.get("options")):
        return voucher
    if "bare_option_values" in switches:
        options = [x | {"values": [each["optionValue"] for each in x["values"]]} for x in options]
    if "keyed_options" in switches:
        options = {x["optionKey"]: {"name": x["name"], "values": x["values"]} for x in options}
    return voucher | {"options": options}


def _value_option(*values: str) -> Json:
    listed = [{"optionValue": value, "name": value} for value in values]
    return {"optionKey": "Value", "name": "Value", "values": listed}
