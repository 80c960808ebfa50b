"""The embedded store's data folder: where things are, its key file and its store's id."""

import contextlib
import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

from gateway.store.encryption import decode_key, generate_key
from gateway.store.errors import StoreRefused

# macOS allows 104 bytes with the terminator, Linux 108.
_MAX_SOCKET_PATH = 103


class DataFolder:
    """The paths in the embedded store's data folder, and its key and id files."""

    def __init__(self, data_dir: str) -> None:
        self.root = Path(data_dir).expanduser().absolute()
        self.key_file = self.root / "encryption.key"
        self.id_file = self.root / "store.id"
        self.server_dir = self.root / "store"
        self.socket = self.server_dir / "valkey.sock"
        self.log = self.server_dir / "valkey.log"
        self.manifest = self.server_dir / "appendonlydir/appendonly.aof.manifest"
        self.owner_lock = self.server_dir / "owner.lock"
        self.server_lock = self.server_dir / "server.lock"

    def create(self) -> None:
        self.root.mkdir(mode=0o700, parents=True, exist_ok=True)
        self.server_dir.mkdir(mode=0o700, exist_ok=True)
        self.server_dir.chmod(0o700)
        sync_directory(self.root)

    def write_log(self) -> Path | None:
        """The file to which the server appends each write: the last that its manifest names."""
        try:
            manifest = self.manifest.read_text(errors="replace")
        except FileNotFoundError:
            return None
        names = re.findall(r"(?m)^file (\S+) seq \d+ type i\b", manifest)
        return self.manifest.with_name(names[-1]) if names else None

    def read_key(self) -> str | None:
        try:
            key = self.key_file.read_text().strip()
            decode_key(key)
        except FileNotFoundError:
            return None
        except (OSError, ValueError) as error:
            raise StoreRefused(
                f"{self.key_file} cannot be read as an encryption key. "
                "Check its owner, or restore it from a backup."
            ) from error
        return key

    def create_key(self, key: str | None = None) -> None:
        """Writes the key file atomically. If workers race to do so, the first file stays."""
        with tempfile.NamedTemporaryFile("w", dir=self.root) as temporary:
            temporary.write((key or generate_key()) + "\n")
            temporary.flush()
            os.fsync(temporary.fileno())
            with contextlib.suppress(FileExistsError):
                os.link(temporary.name, self.key_file)
        sync_directory(self.root)

    def read_id(self) -> str | None:
        try:
            return self.id_file.read_text(errors="replace").strip()
        except FileNotFoundError:
            return None
        except OSError as error:
            raise StoreRefused(f"Cannot read {self.id_file}. Check its owner.") from error

    def write_id(self, store_id: str) -> None:
        with tempfile.NamedTemporaryFile("w", dir=self.root, delete=False) as temporary:
            temporary.write(store_id + "\n")
            temporary.flush()
            os.fsync(temporary.fileno())
        Path(temporary.name).replace(self.id_file)
        sync_directory(self.root)


@contextlib.contextmanager
def short_socket_path(path: str) -> Iterator[str]:
    """A name for the socket that is short enough to connect to, however deep it lies."""
    if len(os.fsencode(path)) <= _MAX_SOCKET_PATH:
        yield path
        return
    # Not TMPDIR, which may be just as deep.
    with tempfile.TemporaryDirectory(dir="/tmp") as private:
        link = Path(private, "store.sock")
        link.symlink_to(path)
        yield str(link)


def sync_directory(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
