"""A backup that is taken before an old store has caught up."""

from datetime import UTC, datetime

import pytest

from gateway.cli.store import mark_old
from gateway.tools.backup.archive import Archive
from tests.admin.helpers import save_backup

pytestmark = pytest.mark.slow


async def test_its_restore_reaches_back_to_the_snapshot(machine, tmp_path):
    taken_at = datetime(2026, 1, 1, tzinfo=UTC)
    world = await machine.restart(role=None)
    await mark_old(machine.store, taken_at)
    await save_backup(world, tmp_path / "backup")
    with (tmp_path / "backup").open("rb") as file:
        assert Archive(file).header.since == taken_at.timestamp()
