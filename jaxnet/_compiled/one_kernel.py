"""A program on small arrays as a single kernel for a CPU.

XLA otherwise runs each of its thousands of operations apart, and hands them between threads, which costs
as much as the arithmetic. It ends the process if a kernel holds what it cannot put there, hence the caution.
"""

import functools
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxnet import _internals as internals
from jaxnet._compiled.fusion import tight

OPTIONS: dict[str, str | bool] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",  # both split loops
    "xla_cpu_experimental_ynn_fusion_type": "",  # sums by a library, which a kernel cannot call
    "xla_cpu_copy_insertion_use_region_analysis": True,  # fewer copies of what a loop carries
}
UNTRIED = (0, 13)  # the first version of JAX that the tests have not run on
_LARGEST = 2**14  # entries. Beyond, operations last long enough for threads to pay
# Entries of a scatter in each turn of its loop, which XLA's bookkeeping would otherwise outweigh. One that
# runs often enough to be worth compiling the second number gives them as a table.
_GROUP = 4, 16
_RUNTIME_CALLS = re.compile(
    r"stablehlo\.(cholesky|convolution|custom_call|fft|rng|\w*scatter|sort|triangular_solve)|chlo\.top_k"
)


def _scatter(combine: Callable[..., Array], total: Array, index: Array, values: Array, **how: Any) -> Array:
    """Into a vector, as a loop. Unsigned indices spare XLA half of its checks."""
    if total.ndim != 1 or index.shape != (*values.shape, 1) or how["mode"] == lax.GatherScatterMode.CLIP:
        raise NotImplementedError
    if not values.size:
        return total
    # Neighbours often share a place, and would wait for each other. So a turn takes entries from far apart.
    group = math.gcd(values.size, _GROUP[values.ndim > 1])
    index, values = index.astype(np.uint32).reshape(group, -1), values.reshape(group, -1)

    def put(state: PyTree) -> PyTree:
        turn, total = state
        for row in np.arange(group, dtype=np.uint32):
            place, value = (lax.dynamic_slice(v, (row, turn), (1, 1))[0] for v in (index, values))
            new = combine(old := lax.dynamic_slice(total, place, (1,)), value)
            if how["mode"] != lax.GatherScatterMode.PROMISE_IN_BOUNDS:
                new = lax.select(place < len(total), new, old)
            total = lax.dynamic_update_slice(total, new, place)
        return turn + np.uint32(1), total

    return lax.while_loop(lambda state: state[0] < values.shape[1], put, (np.uint32(0), total))[1]


def lowered(
    program: Callable[..., PyTree], kinds: Sequence[jax.ShapeDtypeStruct]
) -> jax.stages.Lowered | None:
    """`program`, to be compiled with the `OPTIONS`; or None, where it should not be one kernel."""
    if jax.__version_info__ >= UNTRIED or not all(0 < kind.size <= _LARGEST for kind in kinds):
        return None

    @functools.wraps(program)
    def whole(
        *arrays: Array,
    ) -> PyTree:  # the input comes out again, since XLA cannot leave one unused
        return tight(lambda given: (program(*given), given), cast(PyTree, arrays))[0]

    loops: Any = tuple(
        (primitive, internals.lower_fun(functools.partial(_scatter, combine), multiple_results=False))
        for primitive, combine in ((lax.scatter_add_p, lax.add), (lax.scatter_max_p, lax.max))
    )
    try:
        how = internals.LoweringParameters(override_lowering_rules=loops)
        found = jax.jit(whole, keep_unused=True).trace(*kinds).lower(_private_parameters=how)
    except NotImplementedError:
        return None
    return None if _RUNTIME_CALLS.search(found.as_text()) else found
