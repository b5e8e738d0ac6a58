"""The compiled core of a sweep.

A strand is a run of neighbouring points, each started from the last one's solution. Several strands
step together under `vmap`, and each moves to its next point as soon as it is done, so that a slow
point holds up nothing but the rest of its own strand.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxnet._compiled import CPU_OPTIONS, jit
from jaxnet._laws import phases
from jaxnet._meanfield.core import equations_for, stepper_for
from jaxnet._meanfield.equations import Equations
from jaxnet._meanfield.implicit import solution_at
from jaxnet._meanfield.stepper import Iterate
from jaxnet._network import Wiring
from jaxnet._process.process import Member

AXIS = "strand"
DETAILS = ("junction_density", "segment_density", "segment_current", "phase_code")
_WARM_STEPS = 200  # after which a warm start gives way to a cold one


class _Strand(NamedTuple):
    point: Array
    cold: Array
    iterate: Iterate
    found: Iterate  # a row per point, and a spare one


def _slim(iterate: Iterate) -> Iterate:
    return iterate._replace(slopes=None)


def _solve_strands(
    wiring: Wiring,
    members: Member,
    lengths: Array,
    limit: Array,
    shared: bool,
    detail: bool,
    correlations: bool,
) -> dict[str, Array]:
    points = jax.tree.leaves(members)[0].shape[1]
    abreast = partial(jax.vmap, in_axes=(None if shared else 0, 0, 0, 0))

    def equations(wiring: Wiring, strand: Member, point: Array | int) -> Equations:
        return equations_for(
            jax.tree.map(lambda v: v[jnp.minimum(point, points - 1)], strand).on(wiring), correlations
        )

    def begin(wiring: Wiring, strand: Member, *_: Array) -> _Strand:
        iterate = stepper_for(equations(wiring, strand, 0)).start()
        found = jax.tree.map(lambda v: jnp.broadcast_to(v, (points + 1, *v.shape)), _slim(iterate))
        return _Strand(jnp.int32(0), jnp.array(True), iterate, found)

    def advance(wiring: Wiring, strand: Member, length: Array, walk: _Strand) -> _Strand:
        idle = walk.point >= length
        # Step −1 solves no linear system, so a finished strand costs the others nothing there.
        iterate = walk.iterate._replace(steps=jnp.where(idle, -1, walk.iterate.steps))
        iterate = stepper_for(equations(wiring, strand, walk.point)).step(iterate)
        row = jnp.where(idle, points, walk.point)
        found = jax.tree.map(lambda rows, v: rows.at[row].set(v), walk.found, _slim(iterate))
        ended = ~idle & ~iterate.unfinished(jnp.where(walk.cold, limit, jnp.minimum(limit, _WARM_STEPS)))
        point = walk.point + (ended & (iterate.done | walk.cold))
        following = stepper_for(equations(wiring, strand, point))
        fresh = jax.tree.map(partial(jnp.where, iterate.done), following.restart(iterate), following.start())
        cold = jnp.where(ended, ~iterate.done, walk.cold)
        return _Strand(point, cold, jax.tree.map(partial(jnp.where, ended), fresh, iterate), found)

    def report(wiring: Wiring, strand: Member, _: Array, found: Iterate) -> dict[str, Array]:
        def one(point: Array) -> dict[str, Array]:
            solution = solution_at(equations(wiring, strand, point), jax.tree.map(lambda v: v[point], found))
            state = solution.values.fields | solution.labels
            names: tuple[str, ...] = ("density", "current", "regime_code", "converged", "residual", "steps")
            names += tuple(state.keys() & {"free_concentration"})
            codes = state["phase_code"][: len(wiring.source)]
            counts = jnp.zeros(len(phases.PHASES)).at[codes].add(wiring.counted().astype(float))
            share = jnp.where(state["converged"], counts / wiring.n_counted(), jnp.nan)
            return {"phase_fraction": share} | {k: state[k] for k in names + DETAILS * detail}

        return jax.lax.map(one, jnp.arange(points))

    walks = jax.lax.while_loop(
        lambda walks: jnp.any(walks.point < lengths),
        lambda walks: abreast(advance)(wiring, members, lengths, walks),
        abreast(begin)(wiring, members, lengths, lengths),
    )
    return abreast(report)(wiring, members, lengths, walks.found)


@jit(static_argnames=("mesh", "shared", "detail", "correlations"), compiler_options=CPU_OPTIONS)
def solve_strands(
    wiring: Wiring,
    members: Member,
    lengths: Array,
    limit: Array,
    mesh: Mesh,
    shared: bool,
    detail: bool,
    correlations: bool,
) -> dict[str, Array]:
    """Results (strand, point) for parameters (strand, point). Each device loops on its own strands."""
    split, whole = PartitionSpec(AXIS), PartitionSpec()
    return jax.shard_map(
        partial(_solve_strands, shared=shared, detail=detail, correlations=correlations),
        mesh=mesh,
        in_specs=(whole if shared else split, split, split, whole),
        out_specs=split,
        check_vma=False,
    )(wiring, members, lengths, limit)
