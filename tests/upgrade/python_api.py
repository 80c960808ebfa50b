"""A program that was written against a release still runs on the working tree."""

import inspect
import json
import pkgutil
import shutil

from tests.upgrade import list_names
from tests.upgrade.releases import WORKING_TREE

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
BY_NAME = ("POSITIONAL_OR_KEYWORD", "KEYWORD_ONLY")


def check_names(release, folder):
    released = json.loads(release.run([release.python, list_names.__file__], cwd=folder))
    assert released["providers.registry:new_adapter"], "the release's names were not listed"
    faults = []
    for name, parameters in released.items():
        try:
            value = pkgutil.resolve_name(name)
            if parameters is not None:
                check_accepts(inspect.signature(value), parameters)
        except (ImportError, AttributeError, TypeError, ValueError) as error:
            faults.append(f"{name}: {error}")
    assert not faults, "\n  ".join(["The public Python API has changed:", *faults])
    print(f"  {len(released)} modules, names and members are there, and take the old arguments")


def check_accepts(signature, parameters):
    """Raises TypeError unless the shortest and the longest of the old calls mean what they did."""
    in_order = [name for name, kind, _ in parameters if kind in POSITIONAL]
    only_in_order = [name for name, kind, _ in parameters if kind == "POSITIONAL_ONLY"]
    by_name = [name for name, kind, _ in parameters if kind in BY_NAME]
    required = {name for name, _, is_required in parameters if is_required}

    for given in (required, {*in_order, *by_name}):
        for positional in (in_order, only_in_order):
            arguments = [name for name in positional if name in given]
            keywords = {name: name for name in by_name if name in given - {*positional}}
            bound = signature.bind(*arguments, **keywords).arguments
            if moved := [name for name in by_name if bound.get(name, name) != name]:
                raise TypeError(f"the argument {moved[0]!r} has moved")

    kinds = {each.kind.name for each in signature.parameters.values()}
    for name, kind, _ in parameters:
        if kind.startswith("VAR_") and kind not in kinds:
            raise TypeError(f"it no longer takes any number of {name!r}")


def check_example_adapter(release, folder):
    example, site, suite = release.source / "examples/acme", folder / "site", folder / "suite"
    python = WORKING_TREE.python
    offline = ["--no-index", "--no-deps", "--no-build-isolation"]
    WORKING_TREE.run(
        [python, "-m", "pip", "install", *offline, "--target", site, example], cwd=folder
    )
    shutil.copytree(example, suite, ignore=shutil.ignore_patterns("acme_adapter.*"))
    pytest = [python, "-m", "pytest", "-q", "--disable-plugin-autoload"]
    report = WORKING_TREE.run([*pytest, "-p", "pytest_asyncio.plugin"], cwd=suite, paths=[site])
    summary = report.splitlines()[-1]
    assert " passed" in summary, report
    print(f"  the release's examples/acme: {summary}")
