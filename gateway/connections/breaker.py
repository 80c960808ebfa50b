"""The circuit breaker for reads, which each process keeps for itself."""

import time
from collections.abc import Callable


class Breaker:
    """A circuit breaker: after `failures` in a row, it admits one call every `reset` seconds."""

    def __init__(
        self, *, failures: int, reset: float, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._threshold = failures
        self._reset = reset
        self._clock = clock
        self._failures = 0
        self._next_probe = 0.0

    @property
    def is_open(self) -> bool:
        return self._failures >= self._threshold

    @property
    def wait(self) -> float:
        """Seconds until a call may be made."""
        return max(self._next_probe - self._clock(), 0) if self.is_open else 0

    def admit(self) -> bool:
        if self.wait:
            return False
        self._next_probe = self._clock() + self._reset
        return True

    def succeeded(self) -> None:
        self._failures = 0

    def failed(self) -> None:
        self._failures += 1
        self._next_probe = self._clock() + self._reset
