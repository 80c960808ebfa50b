"""Reading a reply's body within a limit, which applies at every stage of inflating it."""

import io
import zlib
from collections.abc import Iterable, Iterator

import httpx

MAX_CODINGS = 3

_STEP = 256 * 1024
# With either a gzip or a zlib header.
_WITH_HEADER = 32 + zlib.MAX_WBITS


class BodyTooLarge(Exception):
    pass


async def read_body(response: httpx.Response, limit: int) -> bytes:
    """Reads and inflates a body within a limit.

    httpx would inflate each chunk whole, and two kilobytes can inflate to gigabytes.
    """
    named = response.headers.get_list("content-encoding", split_commas=True)
    stages = [_Inflater(limit) for coding in named if coding.lower() in ("gzip", "deflate")]
    if len(stages) > MAX_CODINGS:
        raise httpx.DecodingError("the reply is compressed too many times over")
    body = io.BytesIO()  # unlike a bytearray, this becomes bytes with no copy
    async for chunk in response.aiter_raw():
        if response.num_bytes_downloaded > limit:
            raise BodyTooLarge
        pieces: Iterable[bytes] = (chunk,)
        for stage in stages:
            pieces = stage.inflate(pieces)
        body.writelines(pieces)
    return body.getvalue()


class _Inflater:
    """Undoes one layer of gzip or deflate, and stops at a limit on the output's size."""

    def __init__(self, limit: int) -> None:
        self._room = limit
        self._zlib = zlib.decompressobj(_WITH_HEADER)
        self._started = False

    def inflate(self, pieces: Iterable[bytes]) -> Iterator[bytes]:
        for piece in pieces:
            while not self._zlib.eof and (inflated := self._step(piece)):
                self._room -= len(inflated)
                if self._room < 0:
                    raise BodyTooLarge
                yield inflated
                piece = self._zlib.unconsumed_tail

    def _step(self, piece: bytes) -> bytes:
        is_first, self._started = not self._started, True
        try:
            return self._zlib.decompress(piece, _STEP)
        except zlib.error as error:
            if not is_first:
                raise httpx.DecodingError("the reply cannot be inflated") from error
        self._zlib = zlib.decompressobj(-zlib.MAX_WBITS)  # some servers' "deflate" has no header
        return self._step(piece)
