"""An adapter with a field that could never be read is refused before it can send an order."""

import sys
from importlib.metadata import EntryPoint, EntryPoints

import pytest

from gateway.config import ConfigError
from gateway.config.loading import read_config
from providers import registry

IMPORTS = """
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path
from typing import Annotated
import msgspec
from providers.decoding import Wire
from providers.port import Adapter, ConnectionSettings
"""
WIRE = """
class Order(Wire):
    id: str
    extra: {reply}
"""
ADAPTER = """
from {wire_package} import wire

class Settings(ConnectionSettings, frozen=True, kw_only=True):
    limit: {setting} = None

class Newcomer(Adapter[Settings]):
    settings_type = Settings
"""


@pytest.fixture
def configure(tmp_path, monkeypatch):
    """Installs an adapter of two modules, and reads a configuration that uses it."""
    entry = EntryPoint("newcomer", "newcomer.api.adapter:Newcomer", registry.ENTRY_POINT_GROUP)
    monkeypatch.setattr(registry, "entry_points", lambda group: EntryPoints([entry]))

    def install_and_read(*, reply="str", setting="int", wire_package="newcomer.api", **table):
        (tmp_path / "newcomer/api").mkdir(parents=True)
        wire = tmp_path / wire_package.replace(".", "/") / "wire.py"
        wire.write_text(IMPORTS + WIRE.format(reply=reply))
        source = IMPORTS + ADAPTER.format(setting=setting, wire_package=wire_package)
        (tmp_path / "newcomer/api/adapter.py").write_text(source)
        monkeypatch.syspath_prepend(tmp_path)
        table |= {"kind": "newcomer", "base_url": "http://127.0.0.1:1"}
        return read_config({"providers": {"cards": table}}).providers["cards"]

    yield install_and_read
    registry.adapter_type.cache_clear()
    for name in [name for name in sys.modules if name.partition(".")[0] == "newcomer"]:
        # Classes outlive their modules until the next collection.
        if order := getattr(sys.modules.pop(name), "Order", None):
            order.__module__ = "uninstalled"


UNSUPPORTED = [
    ("Path", "Path cannot be read"),
    ("list[complex] | None", "complex cannot be read"),
    ("msgspec.Raw", "Raw cannot be read"),
    ("set[list[int]]", "hashable"),
    ("date | datetime", "more than one str-like type"),
    ("Annotated[Decimal, msgspec.Meta(ge=1)]", "`ge`"),
    ("'Undefined'", "Undefined"),
]


@pytest.mark.parametrize(("annotation", "reason"), UNSUPPORTED)
def test_a_reply_field_is_refused_by_name(configure, annotation, reason):
    with pytest.raises(
        ConfigError, match=rf"providers\.cards\.kind: .*Order\b.*{reason}"
    ) as raised:
        configure(reply=annotation)
    assert "Order.extra" in str(raised.value) or reason == "Undefined"


@pytest.mark.parametrize(("annotation", "reason"), UNSUPPORTED[:-1])
def test_a_setting_is_refused_by_name_even_if_it_is_not_given(configure, annotation, reason):
    with pytest.raises(ConfigError, match=rf"providers\.cards\.kind: .*Settings\.limit.*{reason}"):
        configure(setting=annotation)


def test_reply_structs_are_checked_wherever_the_adapter_imports_them_from(configure):
    with pytest.raises(ConfigError, match=r"Order\.extra"):
        configure(reply="Path", wire_package="newcomer")


def test_an_adapter_with_supported_types_loads(configure):
    assert configure(reply="datetime", setting="date", limit="2026-03-01").limit.day == 1


def test_a_broken_constraint_names_its_key(configure):
    with pytest.raises(ConfigError, match=r"providers\.cards\.limit: must be at least 1"):
        configure(setting="Annotated[int, msgspec.Meta(ge=1)]", limit=-5)
