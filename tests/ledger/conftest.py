import pytest

from gateway.events import EventLog
from tests.ledger.tickets import TicketRepository


@pytest.fixture
def events(store):
    return EventLog(store)


@pytest.fixture
def tickets(store, events):
    return TicketRepository(store, events)
