"""`help()` is enough to use any exported name."""

import inspect
import re
from dataclasses import fields, is_dataclass
from importlib import import_module

import pytest

MODULES = ("cmcgs_torch", "cmcgs_torch.drawing", "cmcgs_torch.envs", "planet")
EXPORTED = [
    pytest.param(getattr(module, name), id=name)
    for module in map(import_module, MODULES)
    for name in module.__all__
]


def undocumented(function, text):
    """Its arguments that `text` has no entry for, and whether it says nothing of the result."""
    signature = inspect.signature(function)
    entries = re.findall(r"^ {4}([\w, ]+):", text.partition("Args:")[2], re.MULTILINE)
    missing = set(signature.parameters) - {"self", "cls", *", ".join(entries).split(", ")}
    returns = signature.return_annotation not in (None, "None") and "Returns:" not in text
    return sorted(missing) + ["Returns"] * returns


def attributes_of(kind):
    return [x.name for x in fields(kind)] if is_dataclass(kind) else getattr(kind, "_fields", ())


@pytest.mark.parametrize("exported", EXPORTED)
def test_an_exported_name_explains_its_arguments_and_its_result(exported):
    text = inspect.cleandoc(exported.__doc__ or "")
    assert text
    if inspect.isfunction(exported):
        assert undocumented(exported, text) == []
    elif issubclass(exported, Exception):
        return
    elif names := attributes_of(exported):
        attributes = text.partition("Attributes:")[2]
        assert [x for x in names if not re.search(rf"\b{x}\b[\w, ]*:", attributes)] == []
    elif "__init__" in vars(exported):
        assert undocumented(exported.__init__, text) == []


@pytest.mark.parametrize("exported", [x for x in EXPORTED if inspect.isclass(x.values[0])])
def test_so_do_its_methods(exported):
    """Those of Gymnasium's interface are Gymnasium's to explain."""
    foreign = [x for x in exported.__mro__ if not x.__module__.startswith(MODULES)]
    faults = {
        name: undocumented(method, inspect.getdoc(method) or "")
        for name, method in inspect.getmembers(exported, inspect.isroutine)
        if callable(method)
        and not name.startswith("_")
        and not any(hasattr(x, name) for x in foreign)
    }
    assert {name: fault for name, fault in faults.items() if fault} == {}
