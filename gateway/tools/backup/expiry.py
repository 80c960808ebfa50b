"""Deleting old copies, so that what was erased from the store goes from the destination too."""

from gateway.store.encryption import Cipher
from gateway.tools.backup.archive import BadBackup
from gateway.tools.backup.destination import Copy, Destination
from gateway.tools.backup.fetching import read_pieces


async def expire(destination: Destination, cipher: Cipher, own: Copy, before: float) -> None:
    """Deletes the copies that end before this time, except the newest of each history.

    `own` is the copy that this store has just brought up to date. If that lacks a piece or cannot
    be read back, this raises BadBackup and deletes nothing: an old copy may be the last good one.
    """
    own_pieces = await destination.pieces(own)
    if not own_pieces or len(own_pieces) != own_pieces[-1].number + 1:
        raise BadBackup(f"Pieces of {own.folder} are missing.")
    copies = await destination.copies()
    old = [copy for copy in copies if copy.began_at < before]
    newest = {
        name: await destination.newest([copy for copy in copies if copy.history == name])
        for name in {copy.history for copy in old}
    }
    kept = {found[0] for found in newest.values() if found} | {own}
    expired = []
    for copy in set(old) - kept:
        pieces = await destination.pieces(copy)
        if pieces and max(piece.as_of for piece in pieces) < before:
            expired.append(pieces)
    if expired:
        async for _ in read_pieces(destination, cipher, own, own_pieces):
            pass
    for pieces in expired:
        # Last first: if this is cut short, what is left can still be restored.
        await destination.delete([piece.path for piece in reversed(pieces)])
