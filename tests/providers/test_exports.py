"""`providers` is the one namespace that an adapter imports from."""

import ast
import importlib
import inspect
import pkgutil
import typing
from pathlib import Path

import pytest

import providers

ROOT = Path(__file__).parents[2]


def project_imports(folder):
    """Each module and name that the source in `folder` imports from this project."""
    for file in (ROOT / folder).glob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom):
                found = [(node.module, alias.name) for alias in node.names]
            elif isinstance(node, ast.Import):
                found = [(alias.name, None) for alias in node.names]
            else:
                continue
            for module, name in found:
                if module.partition(".")[0] in ("providers", "schemas", "gateway"):
                    yield module, name


def test_all_lists_exactly_what_the_package_offers():
    offered = [
        name
        for name, value in vars(providers).items()
        if not name.startswith("_") and not inspect.ismodule(value)
    ]
    assert sorted(providers.__all__) == sorted(offered)


def test_no_export_has_the_name_of_a_module():
    modules = {module.name for module in pkgutil.iter_modules(providers.__path__)}
    assert not modules & set(providers.__all__)


@pytest.mark.parametrize("kind", ["giftpro", "gps", "rewardops"])
def test_all_that_a_built_in_adapter_uses_is_exported(kind):
    used = [
        (module, name)
        for module, name in project_imports(f"providers/{kind}")
        if not module.startswith(f"providers.{kind}")
    ]
    assert used
    assert [name for _, name in used if name not in providers.__all__] == []
    for module, name in used:
        assert getattr(providers, name) is getattr(importlib.import_module(module), name)


def test_the_example_imports_from_providers_alone():
    modules = {module for module, _ in project_imports("examples/acme")}
    assert modules == {"providers", "providers.contract"}


def classes_in(annotation):
    if arguments := typing.get_args(annotation):
        for each in (typing.get_origin(annotation), *arguments):
            yield from classes_in(each)
    elif inspect.isclass(annotation):
        yield annotation


def test_every_type_in_an_adapters_methods_and_in_exported_structs_is_exported():
    exports = [getattr(providers, name) for name in providers.__all__]
    methods = [method for _, method in inspect.getmembers(providers.Adapter, inspect.isfunction)]
    structs = [each for each in exports if hasattr(each, "__struct_fields__")]
    named = {
        cls
        for annotated in (*methods, *structs)
        for annotation in typing.get_type_hints(annotated).values()
        for cls in classes_in(annotation)
        if cls.__module__.startswith(("providers.", "schemas."))
    }
    assert providers.Placement in named
    assert sorted(cls.__name__ for cls in named if cls not in exports) == []
