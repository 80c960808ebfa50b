import re
from urllib.parse import quote

import pytest

SECRET = "CODE-7731-ann@example.com"
UNRULY = "one\ntwo\x1b[31m\x9b\u2028\u202e"


def test_every_answer_has_an_id_and_a_sane_one_is_kept(observe):
    given = ["req-1.a:b_c", "has space", "x" * 129, ""]
    run = observe(
        *[("GET", "/ok/1", {"X-Request-Id": each}) for each in given], "/no/1", "/crash/1"
    )
    kept, *made = (reply["id"] for reply in run.replies)
    assert kept == given[0]
    assert len(set(made)) == 5
    assert all(re.fullmatch("[0-9a-f]{32}", each) for each in made)


def test_lines_carry_the_request_trace_and_order(observe):
    headers = {"X-Request-Id": "r-1", "traceparent": f"00-{'a' * 32}-{'b' * 16}-01"}
    run = observe(("GET", "/say/hello", headers))
    for line in (*run.events("said"), *run.events("heard hello")):
        assert (line["request_id"], line["trace_id"], line["order_id"]) == (
            "r-1",
            "a" * 32,
            "ord_1",
        )
    assert len(run.log.splitlines()) == 2


@pytest.mark.parametrize(
    ("level", "reads"), [("info", []), ("debug", [("GET", "/ok/{text}", 200)])]
)
def test_successful_reads_are_logged_only_at_debug(observe, level, reads):
    run = observe("/ok/1", ("POST", "/ok/1", {}), ("BREW", "/no/1", {}), log_level=level)
    logged = [(line["method"], line["route"], line["status"]) for line in run.events("request")]
    assert logged == [*reads, ("POST", "/ok/{text}", 200), ("_OTHER", "unmatched", 404)]


@pytest.mark.parametrize("log_format", ["json", "text"])
def test_no_path_query_or_exception_text_is_logged(observe, log_format):
    actions = ("ok", "no", "crash", "break", "gossip")
    requests = [f"/{action}/{SECRET}?customer={SECRET}" for action in actions]
    run = observe(*requests, log_level="debug", log_format=log_format)
    assert "7731" not in run.log
    for kept in (
        "KeyError",
        "ENOENT",
        "out of stock",
        "in crash",
        "failed: ValueError",
        "callback",
    ):
        assert kept in run.log


def test_a_crash_is_a_problem_and_a_broken_answer_counts_as_one(observe):
    run = observe("/crash/1", "/break/1")
    assert run.replies[0]["body"]["code"] == "internal_error"
    assert run.replies[1] is None
    assert [line["status"] for line in run.events("request")] == [500, 500]


@pytest.mark.parametrize("log_format", ["json", "text"])
def test_control_characters_stay_escaped(observe, log_format):
    lines = observe(f"/say/{quote(UNRULY)}", log_format=log_format).log.splitlines()
    assert len(lines) == 2
    assert all(line.isprintable() and r"one\ntwo" in line for line in lines)


def test_a_requests_line_names_its_own_order_only(observe):
    run = observe(("POST", "/order/ord_2", {}), ("POST", "/ok/1", {}))
    assert [line.get("order_id") for line in run.events("request")] == ["ord_2", None]
