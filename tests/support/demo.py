"""`rewards-gateway demo` as a real process."""

import asyncio
import contextlib
import os
import re
import signal
import sys

import pytest

PIPE = asyncio.subprocess.PIPE


@contextlib.asynccontextmanager
async def demo(temporary_folder, *arguments, setup="pass"):
    """`setup` is Python to run first. On leaving, no process or file of the demo's may remain."""
    program = f"{setup}\nfrom gateway.cli import main\nmain()"
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-c", program, "demo", *arguments),
        stdout=PIPE,
        stderr=PIPE,
        env=os.environ | {"TMPDIR": str(temporary_folder)},
        start_new_session=True,
    )
    try:
        yield process
    finally:
        if process.returncode is None:
            process.send_signal(signal.SIGINT)
            await process.communicate()
    assert not os.listdir(temporary_folder)
    with pytest.raises(ProcessLookupError):
        os.killpg(process.pid, 0)


async def serving(process):
    """Waits until the demo is ready. Returns its address, and what it printed."""
    out = (await process.stdout.readuntil(b"until Ctrl-C.")).decode()
    return re.search(r"Serving at (\S+)", out)[1], out
