"""What commands that work from a configuration file share."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click
from msgspec.structs import replace

from gateway.config import Config, ConfigError, load_config
from gateway.store import CannotDecrypt, StoreRefused, StoreUnavailable, borrowed_store
from gateway.telemetry.setup import configure_logging


def config_option(command: Callable[..., None]) -> Callable[..., None]:
    """Passes `config_path`, and reports a bad file or an unusable store without a traceback."""

    @click.option(
        "--config",
        "-c",
        "config_path",
        type=click.Path(dir_okay=False, path_type=Path),
        default="rewards.toml",
        envvar="REWARDS_GATEWAY_CONFIG",
        show_default=True,
        show_envvar=True,
        help="The configuration file.",
    )
    @functools.wraps(command)
    def run(**options: Any) -> None:
        try:
            command(**options)
        except (CannotDecrypt, ConfigError, StoreRefused, StoreUnavailable) as error:
            raise click.ClickException(str(error)) from error

    return run


@contextlib.contextmanager
def open_config(config_path: Path) -> Iterator[Config]:
    """The configuration, with its store running and only errors logged."""
    config = load_config(config_path)
    configure_logging(replace(config.server, log_level="error"))
    with borrowed_store(config.store):
        yield config
