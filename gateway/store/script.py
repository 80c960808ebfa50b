"""Lua run atomically by the store."""

import hashlib


class Script:
    """Source may start with a `#!lua flags=…` line. Every key it uses must share one hash tag."""

    __slots__ = ("sha", "source")

    def __init__(self, source: str) -> None:
        self.source = source.lstrip().encode()  # the flags line counts only as the very first
        self.sha = hashlib.sha1(self.source, usedforsecurity=False).hexdigest().encode()
