"""Work that only one gateway at a time should do, of all that share a store."""

import asyncio
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import structlog

from gateway.lib.tasks import repeat
from gateway.store import Script, Store, StoreUnavailable

_SET = "return redis.call('SET', KEYS[1], ARGV[1], 'NX', 'PX', ARGV[2])"
_TAKE = Script(_SET)
_TAKE_EVEN_IF_FULL = Script(f"#!lua flags=allow-oom\n{_SET}")
_RENEW = Script("""#!lua flags=allow-oom
return redis.call('GET', KEYS[1]) == ARGV[1] and redis.call('PEXPIRE', KEYS[1], ARGV[2])
""")
_RELEASE = Script("""#!lua flags=allow-oom
if redis.call('GET', KEYS[1]) == ARGV[1] then redis.call('DEL', KEYS[1]) end
""")

log = structlog.get_logger()


class LeaseLost(StoreUnavailable):
    """Another gateway may have taken over. As after an outage, the work can be tried again."""


@asynccontextmanager
async def lease(
    store: Store, name: str, *, seconds: float = 15, durable: bool = True
) -> AsyncIterator[str | None]:
    """Yields the owner's token, or None if someone else has the lease. It never waits.

    `name` is a store key, which holds the token. The lease is renewed until the block ends, and
    outlives a dead owner by `seconds` at most. If it is taken away, or cannot be renewed in time,
    the block is cancelled and LeaseLost is raised.

    A frozen process may still make a write before it notices. Where that would do harm, fence
    the write: make it in a script that first compares the key with the token.

    A lease that is not `durable` is granted even while the store is full or short of replicas.
    """
    clock, token = asyncio.get_running_loop().time, secrets.token_hex(16)
    arguments = (token, int(seconds * 1000))
    # Counted from before each request, so that the owner gives up no later than the store does.
    expiry = asyncio.timeout_at(clock() + seconds)
    take = _TAKE if durable else _TAKE_EVEN_IF_FULL
    if not await store.run(take, [name], arguments, durable=durable):
        yield None
        return

    async def renew() -> None:
        asked_at = clock()
        is_ours = await store.run(_RENEW, [name], arguments, durable=False)
        if not expiry.expired():
            expiry.reschedule(asked_at + seconds if is_ours else asked_at)

    async def keep_renewing() -> None:
        await asyncio.sleep(seconds / 4)
        await repeat(renew, every=seconds / 4)

    renewing = asyncio.create_task(keep_renewing())
    try:
        async with expiry:
            yield token
    except (TimeoutError, LeaseLost) as error:
        if isinstance(error, TimeoutError) and not expiry.expired():
            raise  # a timeout of the work itself
        log.warning("lease_lost", lease=name)
        raise LeaseLost("The work was stopped, as its lease had run out.") from None
    finally:
        renewing.cancel()
        with suppress(StoreUnavailable):
            await store.run(_RELEASE, [name], [token], durable=False)
