"""What operators' commands share."""

import getpass
import os
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any
from urllib.parse import quote

import click

from gateway.cli.remote import Api, RequestFailed

# How many times one page may be refused by the rate limit. The tries are a second apart.
_MOST_REFUSALS = 60


def decision_options(command: Callable[..., None]) -> Callable[..., None]:
    """Adds --reason and --by."""
    reason = click.option("--reason", required=True, help="Why. It is recorded.")
    by = click.option("--by", default=_os_user, help="Who decides.  [default: the OS user]")
    return reason(by(command))


def all_pages(api: Api, path: str, **filters: str | None) -> list[Any]:
    """All pages of a list."""
    return list(each_row(api, path, **filters))


def each_row(api: Api, path: str, **filters: str | None) -> Iterator[Any]:
    """Each row of every page of a list. If it outruns the key's rate limit, it waits."""
    cursor, refusals = None, 0
    while True:
        try:
            page = api.call("GET", path, params={**filters, "cursor": cursor})
        except RequestFailed as error:
            refusals += 1
            if not error.problem or error.problem.status != 429 or refusals > _MOST_REFUSALS:
                raise
            time.sleep(1)
            continue
        yield from page["data"]
        cursor, refusals = page["next_cursor"], 0
        if not cursor:
            return


def segment(name: str) -> str:
    """An id or a name as one segment of a path."""
    if "/" in name or not name.strip(". "):
        raise click.BadParameter(f"{name!r} is not an id or a name")
    return quote(name.strip())


def was_typed() -> bool:
    """Whether a person typed this command, rather than ran a script that contains it.

    A script shares its terminal with its commands, but only a typed one leads its process group.
    """
    return sys.stdin.isatty() and sys.stdout.isatty() and os.getpgrp() == os.getpid()


def _os_user() -> str | None:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return None
