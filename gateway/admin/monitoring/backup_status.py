"""How far behind the copy at `backup.url` is. Whichever process keeps the copy notes it here."""

from typing import NamedTuple

from gateway.config import Config
from gateway.store import Script, Store
from gateway.store.encryption import key_id

# How old a copy may grow, beyond its schedule, before someone should look.
_GRACE = 300

_NOTE = Script("""#!lua flags=allow-oom
redis.call('HSETNX', KEYS[1], 'wanted_since', ARGV[1])
redis.call('HSET', KEYS[1], unpack(ARGV, 2))
""")


class BackupStatus(NamedTuple):
    # Seconds for which changes may be missing from the copy.
    age: float
    max_age: float
    has_copy: bool
    # Why the last attempt failed, or nothing.
    problem: str

    @property
    def is_late(self) -> bool:
        return self.age > self.max_age


async def backup_status(store: Store, config: Config) -> BackupStatus | None:
    """None if this store keeps no copy, or has yet to try."""
    if config.backup is None or store.drill_since:
        return None
    fields = ("wanted_since", "copied_to", "problem")
    wanted_since, copied_to, problem = await store.call("HMGET", store.key("backup"), *fields)
    if wanted_since is None:
        return None
    return BackupStatus(
        age=max(store.now() - float(copied_to or wanted_since), 0),
        max_age=_GRACE + (0 if store.settings.embedded else 2 * config.backup.interval),
        has_copy=copied_to is not None,
        problem=(problem or b"").decode(),
    )


async def key_problem(store: Store) -> str | None:
    """Says so if the data still needs a key that would be lost with the machine."""
    used = (await store.call("HGET", store.key("meta"), "key_ids")).decode().split()
    if set(used) <= set(map(key_id, store.settings.encryption_keys)):
        return None
    return (
        "Some data is encrypted with the data folder's own key, so the copy cannot be restored "
        "without this machine. Run `rewards-gateway rotate-keys`."
    )


async def note(store: Store, **fields: float | str) -> None:
    flat = [each for pair in fields.items() for each in pair]
    await store.run(_NOTE, [store.key("backup")], [store.now(), *flat], durable=False)


async def noted_time(store: Store, field: str) -> float:
    return float(await store.call("HGET", store.key("backup"), field) or 0)
