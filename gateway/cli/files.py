"""Writing a file that appears whole or not at all."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from gateway.store.folder import sync_directory


@contextlib.contextmanager
def write_atomically(path: Path) -> Iterator[BinaryIO]:
    """Writes a file that only its owner can read. If the block raises, the old file stays."""
    if path.exists() and not path.is_file():
        raise OSError(0, "it is not a regular file")
    descriptor, name = tempfile.mkstemp(dir=path.parent, prefix=".", suffix=".part")
    try:
        with open(descriptor, "wb") as file:
            yield file
            file.flush()
            os.fsync(descriptor)
        Path(name).replace(path)
        sync_directory(path.parent)
    finally:
        Path(name).unlink(missing_ok=True)
