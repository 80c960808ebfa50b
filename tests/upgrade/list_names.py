"""Prints the public Python API of the installed release, as JSON. That release's Python runs it.

Each key is `module:name` or `module:Class.member`, and each value its parameters, or null.
"""

import ast
import importlib
import inspect
import json
import pkgutil

PACKAGES = ("providers", "schemas")
ENTRY_POINTS = {"gateway.sandbox": ["Sandbox"], "gateway.cli": ["main"]}


def public_modules():
    for package in map(importlib.import_module, PACKAGES):
        yield package
        for found in pkgutil.iter_modules(package.__path__, f"{package.__name__}."):
            yield importlib.import_module(found.name)


def names_defined_by(module):
    """What it merely imports is left out, unless `__all__` has it."""
    names = set(getattr(module, "__all__", ()))
    for statement in ast.parse(inspect.getsource(module)).body:
        match statement:
            case ast.FunctionDef(name) | ast.AsyncFunctionDef(name) | ast.ClassDef(name):
                names.add(name)
            case ast.Assign() | ast.AnnAssign():
                stored = (each for each in ast.walk(statement) if isinstance(each, ast.Name))
                names |= {each.id for each in stored if each.id in vars(module) and is_set(each)}
    return public(names)


def is_set(name):
    return isinstance(name.ctx, ast.Store)


def members_of(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith((*PACKAGES, "gateway"))]
    return public({name for base in ours for name in vars(base) if hasattr(cls, name)})


def public(names):
    return sorted(name for name in names if not name.startswith("_"))


def parameters_of(value):
    """The name and kind of each, and whether it is required. None for what has no signature."""
    if not (inspect.isclass(value) or inspect.isroutine(inspect.unwrap(value))):
        return None
    try:
        parameters = inspect.signature(value).parameters.values()
    except (ValueError, TypeError):  # a built-in, or a cached property
        return None
    return [(each.name, each.kind.name, each.default is each.empty) for each in parameters]


def describe():
    modules = {module.__name__: names_defined_by(module) for module in public_modules()}
    for module, names in (modules | ENTRY_POINTS).items():
        yield f"{module}:", None
        for name in names:
            value = getattr(importlib.import_module(module), name)
            yield f"{module}:{name}", parameters_of(value)
            for member in members_of(value) if inspect.isclass(value) else ():
                yield f"{module}:{name}.{member}", parameters_of(getattr(value, member))


if __name__ == "__main__":
    print(json.dumps(dict(describe())))
