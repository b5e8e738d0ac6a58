"""The structure of a pytree as JSON, for keys and for results kept on disk."""

import dataclasses
import sys
from typing import Any

import jax
from jaxtyping import PyTree

_PACKAGE = __name__.partition(".")[0] + "."


def _class_name(kind: type) -> str:
    if not kind.__module__.startswith(_PACKAGE):
        raise TypeError(f"{kind} is not jaxnet's own, so its code is unknown.")
    return f"{kind.__module__}:{kind.__qualname__}"


def outline(tree: PyTree) -> object:
    """Raises TypeError if the tree has a class from outside this package."""
    if tree is None:
        return None
    if isinstance(tree, dict):
        return {"keys": {name: outline(part) for name, part in tree.items()}}
    if type(tree) in (tuple, list):
        return [outline(part) for part in tree]
    if isinstance(tree, tuple):
        return {"class": _class_name(type(tree)), "fields": [outline(part) for part in tree]}
    if dataclasses.is_dataclass(tree):
        fields = [outline(getattr(tree, field.name)) for field in dataclasses.fields(tree)]
        return {"class": _class_name(type(tree)), "fields": fields}
    if not jax.tree_util.all_leaves([tree]):
        if jax.tree.leaves(tree):
            raise TypeError(f"{type(tree)} has no outline.")
        return _class_name(type(tree))  # a marker, which holds nothing
    return 0


def example(outlined: Any) -> PyTree:
    """A tree of this outline, made of tuples, dictionaries and this package's named tuples."""
    if isinstance(outlined, list):
        return tuple(map(example, outlined))
    if not isinstance(outlined, dict):
        return outlined
    if "keys" in outlined:
        return {name: example(part) for name, part in outlined["keys"].items()}
    module, name = outlined["class"].split(":")
    kind = getattr(sys.modules[module], name)
    if not (module.startswith(_PACKAGE) and issubclass(kind, tuple)):
        raise TypeError(f"{kind} is not one of jaxnet's named tuples.")
    return kind._make(map(example, outlined["fields"]))
