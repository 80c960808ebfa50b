"""What commands that work from a configuration file share."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from gateway.config import ConfigError
from gateway.store import StoreRefused, StoreUnavailable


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
        except (ConfigError, StoreRefused, StoreUnavailable) as error:
            raise click.ClickException(str(error)) from error

    return run
