"""From a file, as people save it, to a Config."""

import os
import re
import tomllib
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from gateway.config.settings import Config
from schemas.encoding import decode_text
from schemas.reading import Fault, Invalid, read

_PLACEHOLDER = re.compile(r"\$(\$)(?=\{)|\$\{([^}]*)\}")


class ConfigError(Exception):
    """A configuration that cannot be used. Its text names each key and the fix, but no secret."""

    def __init__(self, faults: Sequence[Fault], *, source: str = "The configuration") -> None:
        self.faults = list(faults)
        super().__init__("\n  ".join([f"{source} cannot be used:", *map(str, faults)]))


def load_config(path: Path) -> Config:
    """Relative paths in the file are relative to its folder."""
    try:
        text = decode_text(path.read_bytes())
        tables = tomllib.loads(re.sub(r"\r\n?", "\n", text), parse_float=Decimal)
        return read_config(tables, folder=path.absolute().parent)
    except OSError as error:
        faults = [Fault("", f"{error.strerror}; `rewards-gateway init` writes a starter file")]
    except tomllib.TOMLDecodeError as error:
        fix = "text goes in straight quotes, and a path with backslashes in single ones"
        faults = [Fault("", f"it is not valid TOML: {error}; {fix}")]
    except (ValueError, RecursionError) as error:
        faults = [Fault("", str(error))]
    except ConfigError as error:
        faults = error.faults
    raise ConfigError(faults, source=str(path))


def read_config(tables: dict[str, Any], *, folder: Path = Path()) -> Config:
    faults: list[Fault] = []
    expanded = _expanded(tables, "", folder, faults)
    try:
        config = read(expanded, Config)
    except Invalid as invalid:
        unexpanded = {fault.field for fault in faults}
        faults += [fault for fault in invalid.faults if fault.field not in unexpanded]
    if faults:
        raise ConfigError(faults)
    paths = {
        name: str((folder / Path(value).expanduser()).absolute())
        for name in config.store.__struct_fields__
        if name.endswith(("_dir", "_file")) and (value := getattr(config.store, name))
    }
    return replace(config, store=replace(config.store, **paths))


def _expanded(value: Any, key: str, folder: Path, faults: list[Fault]) -> Any:
    """Fills placeholders in after parsing, so that no secret's characters are read as TOML."""
    if isinstance(value, dict):
        return {k: _expanded(v, f"{key}.{k}".lstrip("."), folder, faults) for k, v in value.items()}
    if isinstance(value, list):
        return [_expanded(v, f"{key}[{at}]", folder, faults) for at, v in enumerate(value)]
    if not isinstance(value, str):
        return value
    try:
        return _PLACEHOLDER.sub(lambda match: match[1] or _look_up(match[2], folder), value)
    except ValueError as error:
        faults.append(Fault(key, str(error)))
        return value


def _look_up(placeholder: str, folder: Path) -> str:
    if placeholder.startswith("file:"):
        path = folder / Path(placeholder.removeprefix("file:").strip()).expanduser()
        try:
            return decode_text(path.read_bytes()).strip()
        except OSError as error:
            raise ValueError(f"cannot read {path}: {error.strerror}") from None
    name, has_default, default = placeholder.partition(":-")
    if found := os.environ.get(name.strip(), "").strip():
        return found
    if has_default:
        return default
    raise ValueError(f"the environment variable {name.strip()} is not set; export it")
