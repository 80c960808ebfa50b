"""Where one kind of record is kept. These names are stored data: never change one."""

from gateway.ledger.records import QueueKind
from gateway.store import Store


class LedgerKeys:
    """Names the store keys of one kind of record.

    All of a programme's keys share its hash tag, so one script can change them together.
    """

    def __init__(self, store: Store, kind: str) -> None:
        self._store = store
        self._kind = kind

    def record(self, programme: str, key: str) -> str:
        return self._store.tagged(programme, self._kind, key)

    def index(self, programme: str) -> str:
        return self._store.tagged(programme, f"{self._kind}-index")

    def queue(self, programme: str, queue: QueueKind, connection: str) -> str:
        return self._store.tagged(programme, f"{self._kind}-due", queue, connection)

    def spend(self, programme: str) -> str:
        return self._store.tagged(programme, "spend")

    def locks(self, programme: str) -> str:
        return self._store.tagged(programme, "locks")
