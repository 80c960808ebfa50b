"""No answer under /v1/programmes gains a value that a release's generated client cannot read."""

import copy

import pytest

from tests.upgrade.releases import RELEASES
from tests.web.api.answer_values import of_release, unreadable
from tests.web.api.walking import DOCUMENT

# Each value that some release lacks, and what must be asked for before an answer holds it.
ASKED_FOR_BY = {
    'Status may be "held"': "an order's `send_at`, or a programme's `hold_for` or `approval`",
    "CategoryCount.provider may be null": "a programme's own categories",
    'EventPage.data may be "budget.threshold"': "a programme's `budget_thresholds`",
    'EventType may be "budget.threshold"': "an endpoint's `events`",
    'EventType may be "operation.updated"': "an endpoint's `events`",
}
# 0.2 showed this unasked, so a client of 0.1 hides it with `event_types`. Add nothing here.
HIDDEN_BY_EVENT_TYPES = {'EventPage.data may be "operation.updated"'}
# The document allows these, but no answer under /v1/programmes holds them.
NEVER_SHOWN = {
    'Feature may be "change_list"': "it is left out of the list of programmes",
    'OperationKind may be "adjustment"': "a supplier's operations are in no programme",
    'OperationKind may be "sale"': "a supplier's operations are in no programme",
}
LISTED = {*ASKED_FOR_BY, *HIDDEN_BY_EVENT_TYPES, *NEVER_SHOWN}


def beyond_the_releases(document):
    return set().union(*(unreadable(document, of_release(version)) for version in RELEASES))


def test_a_new_value_is_listed_with_the_feature_that_must_be_asked_for():
    assert sorted(beyond_the_releases(DOCUMENT) - LISTED) == [], (
        "A released client raises on these. Put each in a new field, or show it only once a new "
        "setting or request field asks for it, and name that in ASKED_FOR_BY."
    )


def test_nothing_is_listed_that_every_release_can_read():
    assert sorted(LISTED - beyond_the_releases(DOCUMENT)) == []


def widened(schema, member):
    return {"anyOf": [schema, member]}


@pytest.mark.parametrize(
    ("name", "field", "member", "found"),
    [
        ("Order", "status", {"enum": ["lost"]}, ['Order.status may be "lost"']),
        ("Order", "created_at", {"type": "null"}, ["Order.created_at may be null"]),
        (
            "EventPage",
            "data",
            {"items": {"$ref": "#/components/schemas/OrderLost"}},
            ['EventPage.data may be "order.lost"'],
        ),
        ("Order", "status", {"type": "string"}, []),
        ("Order", "new_field", {"enum": ["lost"]}, []),
        ("ReviewCase", "kind", {"enum": ["lost"]}, []),
    ],
)
def test_only_what_a_client_would_trip_on_is_found(name, field, member, found):
    document = copy.deepcopy(DOCUMENT)
    schemas = document["components"]["schemas"]
    schemas["OrderLost"] = {"properties": {"type": {"enum": ["order.lost"]}}}
    properties = schemas[name]["properties"]
    properties[field] = widened(properties.get(field, {}), member)
    assert sorted(beyond_the_releases(document) - beyond_the_releases(DOCUMENT)) == found
