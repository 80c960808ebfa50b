"""Whether the embedded store has room to write. Its server exits when it has none."""

import errno
import os
import shutil
import tempfile

from gateway.store.folder import DataFolder

_ROOM = 1 << 20
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def disk_fault(folder: DataFolder) -> str | None:
    """Tries a write, since the free space shows neither a quota nor a limit on a file's size."""
    try:
        log = folder.write_log()
        with tempfile.TemporaryFile(dir=folder.server_dir) as file:
            file.seek(log.stat().st_size if log else 0)
            file.write(os.urandom(_ROOM))  # a file system may compress zeros away
            file.flush()
            os.fsync(file.fileno())
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        return None  # not a full disk; starting the server reports these errors
    except OSError as error:
        return _described(folder, os.strerror(error.errno or errno.EIO))
    return None


def disk_fault_in(folder: DataFolder, server_log: str) -> str | None:
    """The disk fault that the server's log reports, if any.

    A trial write can miss it: there may be room for a small write, but not for the server's.
    """
    reasons = (reason for reason in map(os.strerror, _NO_ROOM) if reason in server_log)
    return next((_described(folder, reason) for reason in reasons), None)


def _described(folder: DataFolder, reason: str) -> str:
    free = shutil.disk_usage(folder.root).free // 1_000_000
    return (
        f"The disk that holds {folder.root} cannot take the store's writes ({reason}; {free} MB "
        f"free). Make room, but delete nothing in {folder.manifest.parent}."
    )
