"""RewardOps' envelope and paging."""

import math
from collections.abc import Callable
from typing import Any

from msgspec import Struct

from gateway.sandbox.calls import Call, Json, Positive, read_timestamp, timestamp

_LARGEST_PAGE = 500


class Paging(Struct, frozen=True, kw_only=True):
    page: Positive = 1
    per_page_count: Positive = 10  # the reference's `page_per_count` is ignored
    detailed: bool = False
    start_date: str | None = None
    end_date: str | None = None

    def period(self) -> tuple[str, str]:
        start = read_timestamp(self.start_date, "start_date") if self.start_date else ""
        return start, read_timestamp(self.end_date, "end_date") if self.end_date else timestamp()


def ok(**result: Any) -> Json:
    return {"status": "OK", "result": result}


def paged(
    call: Call, paging: Paging, name: str, entries: list[Any], show: Callable[[Any], Json]
) -> Json:
    size = min(paging.per_page_count, _LARGEST_PAGE)
    pages = math.ceil(len(entries) / size)
    more = paging.page < pages or call.has_fault("repeat_page")
    return ok(**{name: [show(entry) for entry in call.page_of(entries, paging.page, size)]}) | {
        "pagination": {
            "previous": paging.page - 1 or None,
            "next": paging.page + 1 if more else None,
            "current": paging.page,
            "per_page_count": size,
            "count": len(entries),
            "pages": max(pages, paging.page + 1) if more else pages,
        }
    }
