"""A drill copy: a store filled by `restore --drill`, from which nothing is ever sent."""

from gateway.lib.errors import Conflict
from gateway.store import Store
from schemas.programmes import Pause

DRILL_NOTICE = "This is a drill copy. It never sends to a provider, and sends no webhook or e-mail."


def refuse_in_drill(store: Store) -> None:
    if store.drill_since:
        raise Conflict("drill", DRILL_NOTICE)


def drill_pause(store: Store) -> Pause | None:
    """The pause that applies to everything on a drill copy, or None on any other store.

    It is not stored with the other pauses, so no resume lifts it and no new connection lacks it.
    """
    return Pause("drill", DRILL_NOTICE, store.drill_since) if store.drill_since else None
