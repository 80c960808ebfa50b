"""The mail relay, and what goes wrong at it."""

import asyncio
import contextlib
import re
import time
from collections import Counter, deque
from random import Random

from tests.chaos.evidence import Mailed
from tests.support.mail import MailRelay

MAIL_TIMEOUT = 10
RELAY_DOWN_FOR = 2
# The chance of each, for every attempt.
_CHANCES = {
    "defer": 0.07,
    "drop_before": 0.05,
    "drop_answer": 0.06,
    "refuse": 0.01,
    "refuse_message": 0.01,
}
_REFUSALS = ("refuse", "refuse_message")
# Whatever could be a code or a purchase's key.
_WORD = re.compile(r"[A-Za-z0-9][A-Za-z0-9-]{5,}")


class FlakyRelay(MailRelay):
    """Keeps only what the judge needs of each message."""

    def __init__(self, seed):
        super().__init__(tls=None)
        self._rng = Random(f"relay {seed}")
        self._yet_to_fire = deque(_CHANCES)
        self._withholds_answers = False
        self.choose_fault = self._choose
        self.flaky = True
        self.mailed = []
        # The addresses whose mail it refused for good.
        self.refused = []
        # As those of `Faults`.
        self.due = [("relay", "mail", kind) for kind in (*_CHANCES, "stall")]

    @property
    def fired(self):
        return Counter(("relay", "mail", kind) for kind in self.attempts if kind)

    def table(self):
        return super().table(timeout=MAIL_TIMEOUT, retry_first=0.2, retry_longest=2)

    async def refuse_connections(self):
        await self.go_down()
        await asyncio.sleep(RELAY_DOWN_FOR)
        await self.come_up()

    @contextlib.contextmanager
    def withholding_answers(self):
        """It keeps each message and says nothing. Yields a check of whether it has one."""
        before = len(self.mailed)
        self.release.clear()
        self._withholds_answers = True
        try:
            yield lambda: any(each.fault == "stall" for each in self.mailed[before:])
        finally:
            self._withholds_answers = False
            self.release.set()

    def keep(self, mail):
        shown = f"{mail.subject} {mail.text} {mail.html}"
        words = sorted(
            {word for word in _WORD.findall(shown) if not word.isalpha() or word.isupper()}
        )
        self.mailed.append(Mailed(mail.to, str(mail.id), time.time(), words, mail.fault))

    def _choose(self, address):
        if not self.flaky:
            return None
        if self._withholds_answers:
            return "stall"
        if self._yet_to_fire:
            fault = self._yet_to_fire.popleft()
        else:
            weights = [*_CHANCES.values(), 1 - sum(_CHANCES.values())]
            [fault] = self._rng.choices([*_CHANCES, None], weights)
        if fault in _REFUSALS:
            self.refused.append(address)
        return fault
