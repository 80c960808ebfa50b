"""From a file, as people save it, to a Config."""

import os
import re
import tomllib
from collections.abc import Iterator, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from gateway.config.retyped import as_toml
from gateway.config.settings import Config
from providers._proxies import proxy_for
from schemas.encoding import decode_text
from schemas.reading import Fault, Invalid, read

_STARTER = "`rewards-gateway init` writes a starter file"
_ESCAPE = "write $${ for the characters themselves"
# Settings whose files are read during validation, so their paths must be made absolute first.
_READ_AT_ONCE = re.compile(
    r"(providers\..+|webhook_delivery|mail)\.ca_file|programmes\.[^.]+\.mail_templates\.\w+"
)
_PLACEHOLDER = re.compile(r"\$(\$)(?=\{)|\$\{([^}]*)(\})?")


class ConfigError(Exception):
    """A configuration that cannot be used. Its text names each key and the fix, but no secret."""

    def __init__(self, faults: Sequence[Fault], *, source: str = "The configuration") -> None:
        self.faults = list(faults)
        super().__init__("\n  ".join([f"{source} cannot be used:", *map(str, faults)]))


def load_config(path: Path, *, in_place_of: Path | None = None) -> Config:
    """Reads and checks a configuration file.

    Relative paths are relative to the file's folder, or to that of the file it will replace.
    """
    try:
        text = config_text(path)
        tables = tomllib.loads(text, parse_float=Decimal)
        if not tables:
            raise ValueError(f"it has no settings; {_STARTER}")
        return read_config(tables, folder=(in_place_of or path).absolute().parent)
    except OSError as error:
        faults = [Fault("", f"{error.strerror}; {_STARTER}")]
    except tomllib.TOMLDecodeError as error:
        faults = [Fault("", f"it is not valid TOML: {error}; {_likely_fix(text, error)}")]
    except (ValueError, RecursionError) as error:
        faults = [Fault("", str(error))]
    except ConfigError as error:
        faults = error.faults
    raise ConfigError(faults, source=str(path))


def config_text(path: Path) -> str:
    """A file's TOML, however an editor saved it, with plain line endings."""
    return as_toml(re.sub(r"\r\n?", "\n", decode_text(path.read_bytes())))


def _likely_fix(text: str, error: tomllib.TOMLDecodeError) -> str:
    """Advice for a line that is not valid TOML. It never quotes the line, which may be secret."""
    number = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(number[1]) - 1] if number else ""
    if not line.replace("\t", " ").isprintable():
        return "the line has an invisible character; type it again"
    if line.lstrip().startswith("```"):
        return "remove the ``` lines"
    if re.search("twice|overwrite|Duplicate", str(error)):
        return "it is given twice; keep one"
    return "text goes in straight quotes, and a path with backslashes in single ones"


def read_config(tables: dict[str, Any], *, folder: Path = Path()) -> Config:
    faults: list[Fault] = []
    expanded = _expanded(tables, "", folder, faults)
    try:
        config = read(expanded, Config)
    except Invalid as invalid:
        unexpanded = {fault.field for fault in faults}
        faults += [fault for fault in invalid.faults if fault.field not in unexpanded]
    if faults := faults or list(_unusable_proxy_variables(config)):
        raise ConfigError(faults)
    paths = {}
    for name in config.store.__struct_fields__:
        if name.endswith(("_dir", "_file")) and (written := getattr(config.store, name)):
            try:
                paths[name] = str(_path(written, folder))
            except ValueError as error:
                raise ConfigError([Fault(f"store.{name}", str(error))]) from None
    return replace(config, store=replace(config.store, **paths))


def _unusable_proxy_variables(config: Config) -> Iterator[Fault]:
    for name, settings in config.providers.items():
        try:
            proxy_for(settings.base_url, settings.proxy)
        except ValueError as error:
            yield Fault(f"providers.{name}.proxy", f'{error}; or set this to a URL or "none"')


def _expanded(value: Any, key: str, folder: Path, faults: list[Fault]) -> Any:
    """Fills placeholders in after parsing, so that no secret's characters are read as TOML."""
    if isinstance(value, dict):
        return {k: _expanded(v, f"{key}.{k}".lstrip("."), folder, faults) for k, v in value.items()}
    if isinstance(value, list):
        return [_expanded(v, f"{key}[{at}]", folder, faults) for at, v in enumerate(value)]
    if not isinstance(value, str):
        return value
    try:
        text = _PLACEHOLDER.sub(lambda match: _filled(match, folder), value)
        is_path = text.strip() and _READ_AT_ONCE.fullmatch(key)
        return str(_path(text.strip(), folder)) if is_path else text
    except ValueError as error:
        faults.append(Fault(key, str(error)))
        return value


def _path(written: str, folder: Path) -> Path:
    if not written.isprintable():
        raise ValueError("has a control character; put a path with backslashes in single quotes")
    try:
        return (folder / Path(written).expanduser()).absolute()
    except RuntimeError:
        raise ValueError("starts with ~ but names no home folder; write the path out") from None


def _filled(match: re.Match[str], folder: Path) -> str:
    escaped, placeholder, closed = match.groups()
    if escaped:
        return "$"
    if not closed:
        raise ValueError(f"has a ${{ that is not closed; {_ESCAPE}")
    if placeholder.startswith("file:"):
        path = _path(placeholder.removeprefix("file:").strip(), folder)
        try:
            return decode_text(path.read_bytes()).strip()
        except OSError as error:
            raise ValueError(f"cannot read {path}: {error.strerror}") from None
    name, has_default, default = placeholder.partition(":-")
    if not name.strip().isidentifier():
        # The placeholder may be part of a password, so the message does not quote it.
        raise ValueError(f"has a ${{...}} that names no variable; {_ESCAPE}")
    if found := os.environ.get(name.strip(), "").strip():
        return found
    if has_default:
        return default
    raise ValueError(f"the environment variable {name.strip()} is not set; export it")
