"""Checks that the working tree takes over from each release: its data, clients and Python API."""

import argparse
import asyncio
import shutil
import sys
import tempfile
import time
import traceback
from pathlib import Path

from tests.upgrade import details, generated_client, python_api, side_by_side, stored_data
from tests.upgrade.releases import RELEASES, WORKING_TREE, install

CHECKS = {
    "names": python_api.check_names,
    "adapter": python_api.check_example_adapter,
    "client": lambda release, folder: asyncio.run(generated_client.check(release, folder)),
    "data": lambda release, folder: asyncio.run(stored_data.check(release, folder)),
    "together": lambda release, folder: asyncio.run(side_by_side.check(release, folder)),
    "details": lambda release, folder: asyncio.run(details.check(release, folder)),
}
# Later releases clean and refuse people's details as the working tree does.
ONLY_FROM = {"details": "0.1"}


def passes(name, release):
    folder, started = Path(tempfile.mkdtemp(prefix="upgrade-")), time.monotonic()
    try:
        release.check_runs_own_code(folder)
        WORKING_TREE.check_runs_own_code(folder)
        CHECKS[name](release, folder)
    except Exception:
        traceback.print_exc()
        print(f"FAILED: {name}. Its files and logs are kept in {folder}")
        return False
    shutil.rmtree(folder)
    print(f"Passed: {name}, in {time.monotonic() - started:.0f} s")
    return True


def main():
    parser = argparse.ArgumentParser(prog="scripts/check-upgrade", description=__doc__)
    parser.add_argument("--only", choices=CHECKS, action="append", help="may be repeated")
    parser.add_argument("--release", choices=RELEASES, action="append", help="may be repeated")
    arguments = parser.parse_args()
    names = arguments.only or CHECKS
    if not __debug__:
        parser.error("the checks are assertions: run without -O or PYTHONOPTIMIZE")
    sys.stdout.reconfigure(line_buffering=True)
    results = []
    for version in arguments.release or RELEASES:
        print(f"From {version} ({RELEASES[version]}) to the working tree")
        release = install(version)
        due = [name for name in names if ONLY_FROM.get(name, version) == version]
        results += [passes(name, release) for name in due]
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
