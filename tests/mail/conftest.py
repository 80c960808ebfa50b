import pytest

from tests.mail.support import under_email
from tests.support.mail import MailRelay
from tests.support.world import open_world


@pytest.fixture
async def relay(tmp_path):
    async with MailRelay(tmp_path) as running:
        yield running


@pytest.fixture
async def world(store_settings, relay):
    """The staff programme's hand-over is "email"."""
    async with open_world(store_settings, **under_email(relay)) as opened:
        yield opened
