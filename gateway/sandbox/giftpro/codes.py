"""A voucher that was sold: its row in the order, its balance and its history."""

from dataclasses import dataclass, field
from decimal import Decimal

from gateway.sandbox.calls import Json
from gateway.sandbox.giftpro import catalogue
from gateway.sandbox.giftpro.clock import end_of_day, local_time

SPENDABLE = ("Valid", "Grace Period", "Partially Redeemed")
# Dates that agree with a status that the control API sets.
_DAYS_AHEAD = {
    "Not Yet Valid": {"validFromDate": 7},
    "Grace Period": {"expiryDate": -2, "graceExpiryDate": 28},
    "Expired": {"expiryDate": -60, "graceExpiryDate": -30},
}


@dataclass
class Code:
    """One voucher that was sold, with its balance and its history."""

    row: Json
    product: Json
    balance: Decimal = Decimal(0)
    history: list[Json] = field(default_factory=list)

    def move(self, event_id: int, kind: str, amount: Decimal, location: int | None = None) -> Json:
        """Change the balance by `amount`, and return the balance event."""
        row, before = self.row, self.balance
        self.balance += amount
        money = {"amount": float(amount), "balance": float(self.balance)}
        event = {
            "eventID": event_id,
            "type": kind,
            "currencyCode": row["currencyCode"],
            **money,
            "startingBalance": float(before),
            "created": local_time(),
            "locationID": location,
            "location": catalogue.LOCATIONS.get(location or 0),
            "domainID": catalogue.DOMAIN_ID,
            "confirmed": True,
            "rowID": row["rowID"],
            "userID": None,
            "currencies": {row["currencyCode"]: {**money, "exchangeRate": "1.0"}},
            "row": {"code": row["redeemCode"], "type": row["type"]},
            "order": {"orderID": row["orderID"], "links": {"self": f"/orders/{row['orderID']}/"}},
            "links": {"self": f"/balance_events/{event_id}/"},
        }
        self.history.append(event)
        row["remainingValue"] = float(self.balance)
        return event

    def set_status(self, status: str) -> None:
        self.row["status"] = status
        self.row |= {name: end_of_day(days) for name, days in _DAYS_AHEAD.get(status, {}).items()}
        if status == "Redeemed":
            self.row["redeemedDate"] = local_time()

    def is_used(self) -> bool:
        spent = any(event["type"] == "Redeemed" for event in self.history)
        return spent or "Redeemed" in self.row["status"]

    def as_row(self) -> Json:
        """Under an order, the history has a shape of its own and lists only redemptions."""
        history = [
            {
                "eventID": event["eventID"],
                "userID": 1,
                "domainID": str(event["domainID"]),
                "name": "Front desk",
                "rowID": str(event["rowID"]),
                "redeemedValue": f"{-event['amount']:.2f}",
                "location": event["location"],
                "status": "Redeemed",
                "lastChanged": event["created"],
            }
            for event in self.history
            if event["type"] == "Redeemed"
        ]
        return self.row | {"redeemHistory": history}

    def as_lookup(self) -> Json:
        row, currency = self.row, self.row["currencyCode"]
        private = ("clientCode", "meta", "selectedOptions", "remainingValue", "graceExpiryDate")
        locations = [{"locationID": str(id), "name": at} for id, at in catalogue.LOCATIONS.items()]
        return {name: value for name, value in row.items() if name not in private} | {
            "departmentID": self.product["departmentID"],
            "description": self.product["description"],
            "termsAndConditions": self.product["termsConditions"],
            "redeemInstructions": self.product["redeemInstructions"],
            "externalReference": "",
            "balances": {
                "starting": {currency: {"amount": self.history[0]["amount"], "exchangeRate": 1}},
                "current": {currency: float(self.balance)},
            },
            "redeemableDomains": {str(catalogue.DOMAIN_ID): {"locations": locations}},
            "redeemHistory": self.history,
        }
