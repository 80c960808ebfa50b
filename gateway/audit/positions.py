"""Where an entry stands in the trail, as the stream, the index and the API each write it."""

import re
from datetime import UTC, datetime, timedelta
from typing import NamedTuple, Self

_EPOCH = datetime.fromtimestamp(0, UTC)
_MILLISECOND = timedelta(milliseconds=1)
_LAST_MILLISECOND = 10**13 - 1
_ID_PREFIX = "aud_"


class Position(NamedTuple):
    """An audit entry's place in the trail: its stream id, as a pair of numbers that sorts."""

    millisecond: int
    # Among the entries of that millisecond.
    sequence: int = 0

    @classmethod
    def first_at(cls, moment: datetime) -> Self:
        """The earliest position that an entry made at or after `moment` can have."""
        rounded_up = -((_EPOCH - moment) // _MILLISECOND)
        return cls(min(max(rounded_up, 0), _LAST_MILLISECOND))

    @classmethod
    def from_stream_id(cls, stream_id: bytes) -> Self:
        return cls(*map(int, stream_id.split(b"-")))

    @classmethod
    def from_digits(cls, digits: str) -> Self:
        return cls(int(digits[:13]), int(digits[13:]))

    @classmethod
    def from_entry_id(cls, entry_id: str) -> Self | None:
        match = re.fullmatch(_ID_PREFIX + "([0-9]{18})", entry_id)
        return cls.from_digits(match[1]) if match else None

    @property
    def stream_id(self) -> str:
        return f"{self.millisecond}-{self.sequence}"

    @property
    def digits(self) -> str:
        """The position as a fixed number of digits, so that positions sort as text."""
        return f"{self.millisecond:013}{self.sequence:05}"

    @property
    def entry_id(self) -> str:
        return _ID_PREFIX + self.digits

    @property
    def moment(self) -> datetime:
        return _EPOCH + self.millisecond * _MILLISECOND


START = Position(0)
END = Position(_LAST_MILLISECOND)
