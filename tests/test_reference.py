"""The docstrings, of which the reference is made. Their examples run as tests of their own."""

import dataclasses
import inspect
import re

import pytest

import jaxnet as jn
from jaxnet._laboratory.result import MotorFit

BUILT_BY_USERS = jn.Model, jn.Motor, jn.Mixture, jn.Obstacle


def public():
    """Functions and classes, and the methods and properties of those."""
    found = {name: getattr(jn, name) for name in [*jn.__all__, "plot"]} | {"MotorFit": MotorFit}
    for space, module in [item for item in found.items() if inspect.ismodule(item[1])]:
        own = [name for name, one in vars(module).items() if getattr(one, "__module__", 0) == module.__name__]
        found |= {f"{space}.{name}": getattr(module, name) for name in getattr(module, "__all__", own)}
    for space, kind in [item for item in found.items() if inspect.isclass(item[1])]:
        for name, member in inspect.getmembers(kind):
            if isinstance(member, property) or str(getattr(member, "__module__", "")).startswith("jaxnet"):
                found[f"{space}.{name}"] = member
    return {
        name: one
        for name, one in found.items()
        if (callable(one) or isinstance(one, property))
        and "._" not in name
        and ":meta private:" not in (inspect.getdoc(one) or "")
    }


PUBLIC = public()


def entries(one, section):
    listed = re.search(rf"^{section}:\n((?:    .*\n?)+)", inspect.getdoc(one) or "", re.MULTILINE)
    return re.findall(r"^    \**(\w+): \S", listed[1] if listed else "", re.MULTILINE)


def words(name, one):
    """A model's property may leave them to that of `Model`."""
    return inspect.getdoc(one) or inspect.getdoc(PUBLIC.get(f"Model.{name.partition('.')[2]}", one))


def is_called(one):
    return issubclass(one, BUILT_BY_USERS) if inspect.isclass(one) else callable(one)


def test_all_of_the_public_surface_is_found():
    assert {"solve", "plot.corner", "graphs.ring", "Motor.at", "Run.by_filament", "Network.names"} <= {
        *PUBLIC
    }


def test_each_argument_is_documented_in_its_order():
    for name, one in PUBLIC.items():
        if is_called(one):
            taken = [k for k in inspect.signature(one).parameters if k != "self" and k[0] != "_"]
            assert entries(one, "Args") == taken, name


def test_each_has_words_and_each_function_an_example():
    assert [name for name, one in PUBLIC.items() if not words(name, one)] == []
    assert [name for name, one in PUBLIC.items() if is_called(one) and ">>>" not in inspect.getdoc(one)] == []


@pytest.mark.parametrize(
    "name", [name for name, one in PUBLIC.items() if dataclasses.is_dataclass(one) and not is_called(one)]
)
def test_each_field_of_a_result_is_documented(name):
    kind = PUBLIC[name]
    fields = {field.name.removesuffix("_error") for field in dataclasses.fields(kind) if field.name[0] != "_"}
    assert fields == {entry for parent in kind.__mro__ for entry in entries(parent, "Attributes")}
