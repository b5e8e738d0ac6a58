"""Compiles a function around the programs that it calls, without compiling those again."""

import collections
import functools
import hashlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxnet import _internals as internals
from jaxnet._checks import check_p, require
from jaxnet._compiled import notice
from jaxnet._compiled.executable import ONE_CORE, Executable, Runner, always, built, is_self_contained
from jaxnet._compiled.fusion import identity_p
from jaxnet._compiled.operation import call_p
from jaxnet._internals import Jaxpr, JaxprEqn, Literal, Var
from jaxnet._resources import at_once, default_device, settings
from jaxnet._types import Values

_KEPT = 256  # executables: a loop over fits reuses a handful
_executables: collections.OrderedDict[Hashable, Runner] = collections.OrderedDict()


class _Stage(NamedTuple):
    build: Callable[[], Runner]
    inputs: Sequence[Var | Literal]
    outputs: Sequence[Var]


def _is_program(equation: JaxprEqn) -> bool:
    return equation.primitive is call_p


def _without_known(jaxpr: Jaxpr) -> Jaxpr:
    """Calls whose results are known have served their purpose, which was to carry derivatives."""
    same: dict[Var, Var | Literal] = {}
    equations = []

    def renamed(atoms: Sequence[Var | Literal]) -> list[Var | Literal]:
        return [atom if isinstance(atom, Literal) else same.get(atom, atom) for atom in atoms]

    for equation in jaxpr.eqns:
        if _is_program(equation) and equation.params["known"]:
            same.update(zip(equation.outvars, renamed(equation.invars), strict=False))
        else:
            equations.append(equation.replace(invars=renamed(equation.invars)))
    return jaxpr.replace(eqns=equations, outvars=renamed(jaxpr.outvars))


def _variables(atoms: Sequence[Var | Literal]) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _executable(jaxpr: Any, flags: int) -> Any:
    """Found by the program's text, and never by the function's identity: that says nothing of its globals.

    Its last results are so many `flags`, which come as one array.
    """

    def run(*arrays: Array) -> tuple[list[Array], Array | None]:
        found = internals.eval_jaxpr(jaxpr, (), *arrays)
        return found[: len(found) - flags], jax.numpy.stack(found[-flags:]) if flags else None

    kinds = [
        jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype, weak_type=v.aval.weak_type) for v in jaxpr.invars
    ]
    lowered = jax.jit(run, keep_unused=True).lower(*kinds)
    text = lowered.as_text()
    key = hashlib.sha256(text.encode()).digest(), default_device(), settings()
    known = is_self_contained(lowered, text, len(kinds))
    with notice.compiling("the prediction"):
        executable = (_executables.pop(key, None) if known else None) or always(
            built(lowered, "while" not in text, waits=False, **ONE_CORE)
        )
    if known:
        _executables[key] = executable
    while len(_executables) > _KEPT:
        _executables.popitem(last=False)
    return executable


def _between(jaxpr: Jaxpr, equations: list[JaxprEqn], needed: set[Var | Literal]) -> _Stage:
    """One executable for these equations. Checks come afterwards, as callbacks cannot be kept."""
    made = dict.fromkeys(v for equation in equations for v in equation.outvars)
    inputs = list(dict.fromkeys(v for e in equations for v in _variables(e.invars) if v not in made))
    outputs, checks = [v for v in made if v in needed], [e for e in equations if e.primitive is check_p]
    unchecked = [
        e.replace(primitive=identity_p, params={}) if e.primitive is check_p else e for e in equations
    ]
    flags = [check.invars[0] for check in checks]
    effects = frozenset().union(*(e.effects for e in unchecked))
    own = jaxpr.replace(invars=inputs, outvars=[*outputs, *flags], eqns=unchecked, effects=effects)

    def run(executable: Callable[..., PyTree], *arrays: Values) -> Sequence[Array]:
        results, bad = executable(*arrays)
        for k in np.flatnonzero(np.asarray(bad)) if checks else ():
            require(True, **checks[k].params)
        return results

    return _Stage(lambda: functools.partial(run, _executable(own, len(flags))), inputs, outputs)


def _ready(program: Executable) -> Runner:
    if type(program).run is Executable.run:  # derivatives and batches may run another in their place
        program.runner()
    return program.run


def _stages(jaxpr: Jaxpr) -> list[_Stage]:
    """As few as can be: each equation goes into the first stage that has its input."""
    depth: dict[Var, int] = {}
    levels = collections.defaultdict(list)
    for equation in jaxpr.eqns:
        level = max((depth.get(v, 0) for v in _variables(equation.invars)), default=0)
        levels[level].append(equation)
        depth |= dict.fromkeys(equation.outvars, level + _is_program(equation))
    stages: list[_Stage] = []
    needed: set[Var | Literal] = set(_variables(jaxpr.outvars))
    for level in sorted(levels, reverse=True):
        for call in filter(_is_program, levels[level]):
            stages.append(
                _Stage(functools.partial(_ready, call.params["program"]), call.invars, call.outvars)
            )
            needed.update(_variables(call.invars))
        if others := [equation for equation in levels[level] if not _is_program(equation)]:
            stages.append(_between(jaxpr, others, needed))
            needed.update(stages[-1].inputs)
    return stages[::-1]


@jax.disable_jit(False)
def staged(function: Callable[..., PyTree], *examples: PyTree) -> Callable[..., PyTree]:
    """`function` as it is now, for arrays like `examples`."""
    closed, shapes = jax.make_jaxpr(lambda *arrays: function(*arrays), return_shape=True)(*examples)
    whole, constants = closed.jaxpr, jax.device_put(list(closed.consts))
    whole = _without_known(whole.replace(constvars=(), invars=[*whole.constvars, *whole.invars]))
    jaxpr, _ = internals.dce_jaxpr(whole, [True] * len(whole.outvars), instantiate=True)
    stages, structure = _stages(jaxpr), jax.tree.structure(shapes)
    runners = at_once(*(stage.build for stage in stages))

    def run(*arrays: Values) -> list[Array]:
        values = dict(zip(jaxpr.invars, [*constants, *arrays], strict=True))

        def read(atom: Var | Literal) -> Values:
            return np.asarray(atom.val, atom.aval.dtype) if type(atom) is Literal else values[atom]  # type: ignore[attr-defined]

        for stage, runner in zip(stages, runners, strict=True):
            values.update(zip(stage.outputs, runner(*map(read, stage.inputs)), strict=True))
        return jax.tree.unflatten(structure, [read(atom) for atom in jaxpr.outvars])

    return run
