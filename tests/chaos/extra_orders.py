"""Orders beyond the plan, made so that a fault which has yet to fire gets its call.

Each is waited for until it has been sent, so a busy machine needs no more of them than an idle one.
"""

import asyncio
import itertools

from tests.chaos.plan import FOLLOW_UP_FOR, one_unit

# Nine orders in ten make their call, so only a gateway that never makes it comes near this.
MOST_TRIES = 40


async def order_until_all_have_fired(callers, faults, first_number):
    numbers = itertools.count(first_number)
    for _ in range(MOST_TRIES):
        if not (waiting := await faults.yet_to_fire()):
            return
        # Lists are read in search of an order, again and again if it was never made.
        for provider in {at for at, operation, _ in waiting if operation == "list_orders"}:
            await faults.drop_next_create(provider)
        purchases = [
            one_unit(next(numbers), provider, FOLLOW_UP_FOR.get(operation))
            for provider, operation, _ in waiting
        ]
        await asyncio.gather(asyncio.sleep(1), *map(callers.buy_and_await_sending, purchases))
