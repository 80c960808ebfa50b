"""The sandbox in a process of its own, so that gathering and judging never hold up its replies."""

import asyncio
import contextlib
import gc
import json
import sys

import uvloop

from gateway.sandbox import Sandbox


@contextlib.asynccontextmanager
async def sandbox_process():
    """Yields its `connections` and its `control_url`."""
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", __name__),
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
        start_new_session=True,
    )
    try:
        yield json.loads(await process.stdout.readline())
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.kill()
        await process.wait()


def collect_garbage_seldom():
    """Nearly everything is kept to the end, and a full collection would stall a long run."""
    gc.set_threshold(20_000, 10, 1_000)


async def _serve():
    async with Sandbox(advance_after=1) as sandbox:
        print(json.dumps([sandbox.connections, sandbox.control_url]), flush=True)
        await asyncio.to_thread(sys.stdin.read)  # ends with the run, even one that is killed


if __name__ == "__main__":
    collect_garbage_seldom()
    uvloop.run(_serve())
