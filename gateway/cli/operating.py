"""What operators' commands share."""

import getpass
import os
import sys
from collections.abc import Callable
from typing import Any
from urllib.parse import quote

import click

from gateway.cli.remote import Api


def decision_options(command: Callable[..., None]) -> Callable[..., None]:
    """Adds --reason and --by."""
    reason = click.option("--reason", required=True, help="Why. It is recorded.")
    by = click.option("--by", default=_os_user, help="Who decides.  [default: the OS user]")
    return reason(by(command))


def all_pages(api: Api, path: str, **filters: str | None) -> list[Any]:
    """All pages of a list."""
    page = api.call("GET", path, params=filters)
    found = list(page["data"])
    while page["next_cursor"]:
        page = api.call("GET", path, params={**filters, "cursor": page["next_cursor"]})
        found += page["data"]
    return found


def segment(name: str) -> str:
    """An id or a name as one segment of a path."""
    if "/" in name or not name.strip(". "):
        raise click.BadParameter(f"{name!r} is not an id or a name")
    return quote(name.strip())


def was_typed() -> bool:
    """Whether a person typed this command, rather than ran a script that holds it.

    A script shares its terminal with its commands, but only a typed one leads its process group.
    """
    return sys.stdin.isatty() and sys.stdout.isatty() and os.getpgrp() == os.getpid()


def _os_user() -> str | None:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return None
