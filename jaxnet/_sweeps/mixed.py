"""A sweep of mixed traffic, which solves its points one by one."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxnet import _storage
from jaxnet._engines import solve
from jaxnet._laws import phases
from jaxnet._meanfield.state import State
from jaxnet._models.mixture import kinds_of
from jaxnet._network import Network, patches_of, wiring_of
from jaxnet._sweeps.strands import DETAILS

_OF_ALL = "current", "density", "regime_code", "converged", "residual", "steps"
_OF_KINDS = "current", "density", "doubt", "free_concentration"


def identity(nets: Sequence[Network], whole: Any, *settings: object) -> str:
    motors = [getattr(kind, "motor", None) for kind in kinds_of(whole).values()]
    leaves = [(jax.tree_util.keystr(path), leaf) for path, leaf in jax.tree.leaves_with_path(whole)]
    names = (
        [*kinds_of(whole)],
        [*getattr(whole, "switching", ())],
        [motor and motor.direction for motor in motors],
    )
    patches = [[(v.name, v.kind, v.values, v.counts) for v in patches_of(net)] for net in nets]
    networks = [(wiring_of(net), net.lanes, net.unit) for net in nets]
    return _storage.fingerprint("sweep of mixed traffic", networks, patches, names, leaves, *settings)


def _row(state: State, sizes: dict[str, int] | None) -> dict[str, np.ndarray]:
    """With details, they are padded to these `sizes`."""
    row, code = {name: np.asarray(getattr(state, name)) for name in _OF_ALL}, np.asarray(state.phase_code)
    row["phase_fraction"] = (code[code != phases.LINK, None] == np.arange(len(phases.PHASES))[None]).mean(0)
    row["phase_fraction"] *= 1 if state.converged else np.nan
    for name in (*_OF_KINDS, *DETAILS * bool(sizes)):
        each = [getattr(own, name) for own in state.kinds.values()]
        if name != "phase_code" and (name in ("doubt", *DETAILS) or any(v is not None for v in each)):
            row[f"kind_{name}"] = np.array([np.nan if v is None else v for v in each])
    for name in DETAILS * bool(sizes):
        size = (sizes or {})["junction" if "junction" in name else "segment"]
        row[name] = np.asarray(getattr(state, name))
        for key in row.keys() & {name, f"kind_{name}"}:
            row[key] = np.pad(row[key], [(0, 0)] * (row[key].ndim - 1) + [(0, size - row[key].shape[-1])])
    return row


def points(
    nets: Sequence[Network],
    whole: Any,
    shape: tuple[int, ...],
    solved: np.ndarray,
    detail: bool,
    **options: Any,
) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
    """Those that are not `solved`, and their results. The parameters of the `whole` model are an open
    mesh."""
    sizes = {"junction": max(net.n_junctions for net in nets), "segment": max(net.n_segments for net in nets)}
    for point in np.flatnonzero(~solved):
        network, place = divmod(int(point), math.prod(shape[1:]))
        model = jax.tree.map(lambda v, k=place: np.broadcast_to(v, shape[1:]).flat[k], whole)
        row = _row(solve(nets[network], model, throw=False, **options), sizes if detail else None)
        yield np.array([point]), {name: values[None] for name, values in row.items()}
