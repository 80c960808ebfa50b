"""GiftPro's timestamps carry no zone. This one's are five hours behind UTC."""

from datetime import datetime, timedelta, timezone

_ZONE = timezone(timedelta(hours=-5))
# In these names, the sign is the other way round.
ZONE_NAME = "Etc/GMT+5"
PATTERN = r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d"


def local_time(days_ahead: int = 0) -> str:
    return f"{datetime.now(_ZONE) + timedelta(days=days_ahead):%Y-%m-%d %H:%M:%S}"


def end_of_day(days_ahead: int) -> str:
    return f"{local_time(days_ahead)[:10]} 23:59:59"
