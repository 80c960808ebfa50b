"""A pytest plugin: marks each test by what it uses, offers `--quick`, and shares out the work.

A test is marked if it, one of its fixtures, or a helper that they call uses a name in MARKED_BY.
A marker written on the test counts too, and `slow` is only ever written.
"""

import functools
import inspect
import os
from pathlib import Path

import pytest

# The longest kind first, which is the order in which workers take them.
MARKED_BY = {
    "chaos": {"run_chaos"},
    "browser": {"async_playwright"},
    "process": {
        "subprocess",
        "create_subprocess_exec",
        "create_subprocess_shell",
        "embedded_store",
    },
}
HELPER_PACKAGES = ("tests.", "benchmarks.")
# One store serves all of a worker's tests, so it makes none of them a process test.
SHARED_FIXTURES = {"store_server"}
# Tests spend much of their time waiting on the gateway's own intervals.
WORKERS_PER_CORE = 3
MOST_WORKERS = 16


def pytest_addoption(parser):
    parser.addoption(
        "--quick", action="store_true", help="leave out the process, chaos, browser and slow tests"
    )


def pytest_xdist_auto_num_workers(config):
    """For `-n auto`. One file runs in pytest's own process, where `-s` and debuggers work."""
    paths = {Path(argument.partition("::")[0]) for argument in config.args}
    if len(paths) == 1 and paths.pop().is_file():
        return 0
    return min(WORKERS_PER_CORE * (os.cpu_count() or 1), MOST_WORKERS)


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(config, items):
    conftests = _conftests(config)
    for item in items:
        used = set().union(*map(_names_reached, [item.function, *_fixtures(item, conftests)]))
        for marker, names in MARKED_BY.items():
            if names & used:
                item.add_marker(marker)
    if config.getoption("--quick"):
        config.hook.pytest_deselected(items=[item for item in items if _is_long(item)])
        items[:] = [item for item in items if not _is_long(item)]
    if hasattr(config, "workerinput"):
        _share_out(items)


def _is_long(item):
    return any(map(item.get_closest_marker, [*MARKED_BY, "slow"]))


def _share_out(items):
    """A file's tests share fixtures, so one worker runs them in order. A chaos run goes alone."""
    groups = {}
    for item in items:
        group = item.name if item.get_closest_marker("chaos") else item.nodeid.partition("::")[0]
        item.add_marker(pytest.mark.xdist_group(group))
        groups.setdefault(group, []).append(item)

    def length(group):
        kinds = [any(item.get_closest_marker(marker) for item in group) for marker in MARKED_BY]
        return kinds, len(group)

    longest_first = sorted(groups.values(), key=length, reverse=True)
    items[:] = [item for group in longest_first for item in group]


def _conftests(config):
    """By folder."""
    plugins = config.pluginmanager.list_name_plugin()
    return {Path(name).parent: plugin for name, plugin in plugins if name.endswith("conftest.py")}


@functools.cache
def _folders_above(path):
    return list(path.parents)


def _fixtures(item, conftests):
    """The nearest definition of each."""
    above = [conftests[folder] for folder in _folders_above(item.path) if folder in conftests]
    for name in set(item.fixturenames) - SHARED_FIXTURES:
        for home in (item.cls, item.module, *above):
            if callable(fixture := getattr(home, name, None)):
                yield fixture
                break


def _is_helper(value):
    return callable(value) and str(getattr(value, "__module__", "")).startswith(HELPER_PACKAGES)


@functools.cache
def _names_reached(start):
    """The names in a function, and in every helper function or class that it leads to."""
    names, seen, pending = set(), set(), [start]
    while pending:
        if not _is_helper(helper := pending.pop()) or id(helper) in seen:
            continue
        seen.add(id(helper))
        if inspect.isclass(helper):
            pending += [*vars(helper).values(), *helper.__bases__]
        elif inspect.isfunction(function := inspect.unwrap(helper)):
            found = _names_in(function.__code__)
            names |= found
            pending += map(function.__globals__.get, found)
    return names


@functools.cache
def _names_in(code):
    return set(code.co_names).union(*map(_names_in, filter(inspect.iscode, code.co_consts)))
