"""Calendar days in a programme's time zone."""

from datetime import UTC, date, datetime, time, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

DEFAULT_ZONE = "UTC"
ONE_DAY = timedelta(days=1)

# Every zone's midnight falls on a quarter of an hour.
_QUARTER = 900


def day_at(moment: float, zone: str) -> date:
    return _day_in_quarter(moment // _QUARTER, zone)


@lru_cache(maxsize=256)
def _day_in_quarter(quarter: float, zone: str) -> date:
    return datetime.fromtimestamp(quarter * _QUARTER, ZoneInfo(zone)).date()


@lru_cache(maxsize=256)
def start_of(day: date, zone: str) -> datetime:
    """When a day starts, in UTC. If daylight saving skips midnight, that is when clocks change."""
    return datetime.combine(day, time(), ZoneInfo(zone)).astimezone(UTC)


def next_month(day: date) -> date:
    """The first day of the month after `day`."""
    return (day.replace(day=28) + 4 * ONE_DAY).replace(day=1)
