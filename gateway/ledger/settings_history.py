"""The order in which each programme's settings came into service, on any gateway.

A gateway can tell from it that another has loaded a newer file than its own.
"""

import msgspec

from gateway.config import ProgrammeSettings
from gateway.store import Store

_VERSIONS_KEPT = 100


class SettingsHistory:
    """For each programme, hashes of its settings, scored by when each came into service."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._loaded: dict[str, tuple[ProgrammeSettings, bytes]] = {}

    async def note_loaded(self, programme: str, settings: ProgrammeSettings) -> None:
        """Known settings become the newest only by a reload: a restart may be on an old file."""
        store, key = self._store, self._store.key("settings", programme)
        encoded = msgspec.json.encode(settings, order="deterministic")
        version = store.encryptor.digest("settings", encoded)[:8]
        has_changed = programme in self._loaded and self._loaded[programme][1] != version
        if has_changed or await store.call("ZSCORE", key, version) is None:
            await store.write("ZADD", key, store.now(), version)
            await store.write("ZREMRANGEBYRANK", key, 0, -_VERSIONS_KEPT - 1)
        self._loaded[programme] = settings, version

    async def has_newer(
        self, programme: str, in_use: ProgrammeSettings, *, since: float = 0
    ) -> bool:
        """Whether any gateway has loaded newer settings, this one included if it is reloading."""
        loaded, version = self._loaded[programme]
        key = self._store.key("settings", programme)
        newest = await self._store.call("ZREVRANGEBYSCORE", key, "+inf", since, "LIMIT", 0, 1)
        return loaded != in_use or any(each != version for each in newest)
