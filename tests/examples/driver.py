"""Lets the tests call the Python example: a line of JSON in, and a line of JSON out."""

import json
import sys

from examples.rewards_client import Orders, Refused, Rewards, verify_webhook

rewards = Rewards(sys.argv[1], sys.argv[2], "staff")
orders = Orders()


def receive(secret, headers, body):
    orders.apply(verify_webhook(secret, headers, body.encode()))
    return orders.latest


def catch_up():
    orders.catch_up(rewards)
    return orders.latest


calls = {
    "place_order": rewards.place_order,
    "wait_for_codes": rewards.wait_for_codes,
    "each": lambda path, query: list(rewards.each(path, query)),
    "receive": receive,
    "catch_up": catch_up,
}

for line in sys.stdin:
    name, *values = json.loads(line)
    try:
        print(json.dumps({"result": calls[name](*values)}), flush=True)
    except Exception as error:
        detail = error.code if isinstance(error, Refused) else error
        print(json.dumps({"error": f"{type(error).__name__}: {detail}"}), flush=True)
