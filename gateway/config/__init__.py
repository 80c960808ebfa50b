"""The configuration file: its settings, and how it is read."""

from gateway.config.loading import ConfigError, load_config, read_config
from gateway.config.programmes import (
    ProductRule,
    ProgrammeSettings,
    RewardSettings,
    RouteSettings,
    Strategy,
)
from gateway.config.settings import ClientSettings, Config, Scope, ServerSettings

__all__ = [
    "ClientSettings",
    "Config",
    "ConfigError",
    "ProductRule",
    "ProgrammeSettings",
    "RewardSettings",
    "RouteSettings",
    "Scope",
    "ServerSettings",
    "Strategy",
    "load_config",
    "read_config",
]
