import contextlib
import os
import signal
import threading
from collections import Counter

import httpx
import pytest

from tests.server.operating import (
    ADMIN_KEY,
    get,
    post_reload,
    state_of,
    tables,
    worker_pids,
    workers_of,
)
from tests.support.processes import GatewayProcess
from tests.support.stores import wait_until

# A key without the admin scope gets a 403 where an unknown one gets a 401, and reloads nothing.
KNOWN, UNKNOWN = 403, 401
STEADY_KEY = "steady-key-0123456789"


def with_key(key, **server):
    clients = {"steady": {"key": STEADY_KEY, "scopes": []}, "hr": {"key": key, "scopes": []}}
    return tables(clients=clients, **{"workers": 2} | server)


@pytest.fixture(scope="module")
def gateway(tmp_path_factory):
    with GatewayProcess(tmp_path_factory.mktemp("reload"), with_key("first-key-0123456789")) as it:
        yield it


def answers_of_each_worker(gateway, key):
    """One worker is frozen at a time, which leaves the connection to the other."""
    workers = list(filter(state_of, worker_pids(gateway)))
    assert len(workers) == 2
    statuses = []
    for frozen in workers:
        os.kill(frozen, signal.SIGSTOP)
        try:
            wait_until(lambda pid=frozen: state_of(pid) == "T")
            statuses.append(post_reload(gateway, key).status_code)
        finally:
            os.kill(frozen, signal.SIGCONT)
    return statuses


@contextlib.contextmanager
def stream_of_requests(gateway):
    """Yields a live count of outcomes, on kept-alive and on new connections."""
    outcomes, done = Counter(), threading.Event()

    def keep_asking(connection):
        headers = {"Authorization": f"Bearer {STEADY_KEY}", "Connection": connection}
        with httpx.Client(base_url=gateway.url, headers=headers, verify=False, timeout=60) as http:
            while not done.wait(0.002):
                try:
                    outcomes[http.post("/v1/admin/reload").status_code] += 1
                except httpx.TransportError as error:
                    outcomes[repr(error)] += 1

    threads = [threading.Thread(target=keep_asking, args=[c]) for c in ("keep-alive", "close")]
    for thread in threads:
        thread.start()
    try:
        yield outcomes
    finally:
        done.set()
        for thread in threads:
            thread.join()


def hang_up(gateway, expecting):
    before = len(gateway.events(expecting))
    gateway.signal(signal.SIGHUP)
    return wait_until(lambda: gateway.events(expecting)[before:])[0]


@pytest.mark.parametrize("by", ["signal", "api"])
def test_a_key_is_rotated_in_every_worker_with_no_request_dropped(gateway, by):
    with stream_of_requests(gateway) as outcomes:
        for turn in range(5):
            wait_until(lambda turn=turn: outcomes.total() > 20 * (turn + 1))
            gateway.write_config(with_key(f"{by}-key-0123456789-{turn}"))
            if by == "signal":
                reloaded = hang_up(gateway, "config_reloaded")
            else:
                reloaded = post_reload(gateway).json()
            assert (reloaded["changed"], reloaded["workers_pending"]) == (["clients.hr"], 0)
    assert set(outcomes) == {KNOWN}
    assert answers_of_each_worker(gateway, f"{by}-key-0123456789-4") == [KNOWN, KNOWN]
    assert answers_of_each_worker(gateway, f"{by}-key-0123456789-3") == [UNKNOWN, UNKNOWN]


def test_settings_that_need_a_restart_are_refused_by_name(gateway):
    moved = with_key("unused-key-0123456789", workers=3, host="localhost", port=1, metrics_port=2)
    gateway.write_config(moved | {"store": {"data_dir": "elsewhere"}})
    reply = post_reload(gateway)
    assert reply.status_code == 422
    assert [error["field"] for error in reply.json()["errors"]] == [
        "server.host",
        "server.port",
        "server.workers",
        "server.metrics_port",
        "store.data_dir",
    ]
    assert answers_of_each_worker(gateway, "unused-key-0123456789") == [UNKNOWN, UNKNOWN]


def test_a_bad_file_changes_nothing_even_for_a_worker_that_starts_later(gateway):
    gateway.write_config(with_key("good-key-0123456789"))
    assert post_reload(gateway).status_code == 200
    gateway.write_config(with_key("bad-file-key-0123456789", log_levle="info"))

    problem = post_reload(gateway).json()
    assert (problem["status"], problem["code"]) == (422, "invalid_configuration")
    assert problem["errors"][0]["field"] == "server.log_levle"
    refusal = hang_up(gateway, "reload_refused")
    assert refusal["faults"] == ["server.log_levle: is not known; did you mean log_level?"]

    started = worker_pids(gateway)
    os.kill(started[-1], signal.SIGKILL)
    gateway.wait_until_ready(len(started) - 1)
    assert answers_of_each_worker(gateway, "good-key-0123456789") == [KNOWN, KNOWN]
    assert answers_of_each_worker(gateway, "bad-file-key-0123456789") == [UNKNOWN, UNKNOWN]
    assert "key-0123456789" not in gateway.log()


def test_a_hang_up_of_the_whole_group_is_one_reload_and_ends_no_worker(gateway):
    gateway.write_config(with_key("group-key-0123456789"))
    before, workers = len(gateway.events("config_reloaded")), worker_pids(gateway)
    os.killpg(gateway.process.pid, signal.SIGHUP)
    wait_until(lambda: len(gateway.events("config_reloaded")) == before + 1)
    assert answers_of_each_worker(gateway, "group-key-0123456789") == [KNOWN, KNOWN]
    assert worker_pids(gateway) == workers
    assert get(gateway, "/readyz").status_code == 200


def test_a_worker_that_is_starting_during_a_reload_catches_up(gateway):
    started, deaths = worker_pids(gateway), len(gateway.events("worker_died"))
    os.kill(started[-1], signal.SIGKILL)
    wait_until(lambda: gateway.events("worker_died")[deaths:])
    (newcomer,) = wait_until(lambda: workers_of(gateway) - set(started))
    os.kill(newcomer, signal.SIGSTOP)
    gateway.write_config(with_key("late-key-0123456789"))
    assert post_reload(gateway).json()["workers_pending"] == 1
    os.kill(newcomer, signal.SIGCONT)
    gateway.wait_until_ready(len(started) - 1)
    wait_until(lambda: answers_of_each_worker(gateway, "late-key-0123456789") == [KNOWN, KNOWN])


def test_a_reload_is_in_the_audit_trail_once_however_it_was_asked_for(gateway):
    def reloads():
        url, headers = f"{gateway.url}/v1/admin/audit", {"Authorization": f"Bearer {ADMIN_KEY}"}
        entries = httpx.get(url, headers=headers, verify=False, timeout=60).json()["data"]
        return [(each["action"], each["client"], each["detail"]) for each in entries]

    gateway.write_config(with_key("audited-key-0123456789"))
    assert post_reload(gateway).status_code == 200
    before = reloads()
    gateway.write_config(with_key("changed-key-0123456789"))
    assert post_reload(gateway).status_code == 200
    logged = len(gateway.events("config_reloaded"))
    gateway.signal(signal.SIGHUP)
    wait_until(lambda: len(gateway.events("config_reloaded")) > logged)

    assert reloads() == [("reload", None, None), ("reload", "operator", "clients.hr"), *before]
