"""Lua run atomically by the store."""

import hashlib


class Script:
    """A Lua script. Every key that it uses must share one hash tag.

    The source may start with a `#!lua flags=…` line.
    """

    __slots__ = ("sha", "source")

    def __init__(self, source: str) -> None:
        self.source = source.lstrip().encode()  # a flags line works only as the very first line
        self.sha = hashlib.sha1(self.source, usedforsecurity=False).hexdigest().encode()
