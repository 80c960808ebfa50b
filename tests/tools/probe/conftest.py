import pytest

from tests.tools.probe.support import Prober


@pytest.fixture
def prober(sandbox, store_settings):
    return Prober(sandbox, store_settings)


@pytest.fixture(autouse=True)
def no_pause_between_reads(monkeypatch):
    monkeypatch.setattr("providers.http.backoff", lambda *_, **__: 0)
