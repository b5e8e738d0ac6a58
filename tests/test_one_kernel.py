"""Programs that are compiled as a single kernel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnet as jn
from jaxnet._compiled import one_kernel
from jaxnet._meanfield.core import equations_for, no_hint, settle
from jaxnet._meanfield.solve import described
from tests.support import IRREGULAR

pytestmark = pytest.mark.skipif(
    jax.__version_info__ >= one_kernel.UNTRIED or jax.default_backend() != "cpu", reason="not used there"
)


def lowered(program, *arrays):
    return one_kernel.lowered(program, [jax.ShapeDtypeStruct(np.shape(v), v.dtype) for v in arrays])


@pytest.mark.parametrize("count", [1, 6, 40])
def test_scatters_match_numpy_and_an_input_may_go_unused(count):
    def program(index, values, _):
        wild = jnp.zeros(7).at[3 * index - 4].add(values, wrap_negative_indices=False)
        return jnp.zeros(7).at[index].add(values), jnp.zeros(7).at[index].max(values), wild

    rng = np.random.default_rng(count)
    index = rng.integers(7, size=count, dtype=np.int32)
    values = rng.integers(-99, 99, size=count) / 8  # whose sums are exact in any order
    given = index, values, np.ones(3)
    expected, inside = np.zeros((3, 7)), (index > 1) & (index < 4)
    np.add.at(expected[0], index, values)
    np.maximum.at(expected[1], index, values)
    np.add.at(expected[2], 3 * index[inside] - 4, values[inside])
    np.testing.assert_array_equal(lowered(program, *given).compile(one_kernel.OPTIONS)(*given), expected)


@pytest.mark.parametrize(
    ("program", "size"),
    [
        (jnp.sort, 4),
        (lambda x: x.at[np.array([2, 0])].set(1.0), 4),
        (lambda x: jnp.ones((4, 4)).at[np.array([2, 0])].add(x), 4),
        (lambda x: jnp.linalg.inv(x.reshape(2, 2)), 4),
        (jnp.sum, 0),
        (jnp.sum, 10**6),
    ],
)
def test_what_a_kernel_cannot_hold_is_left_to_xla(program, size):
    assert lowered(program, np.ones(size)) is None


@pytest.mark.parametrize("correlations", [False, True])
def test_the_solver_of_long_segments_fits(correlations):
    """Otherwise it would only be slower, and no other test would tell."""
    batch = described(IRREGULAR, jn.TASEPLK(0.6, 0.1), None, correlations, True)
    equations = equations_for(batch.members.on(batch.wiring.standard()), correlations)
    program, arrays = settle._program((equations, np.int32(99), np.True_, no_hint(equations)), {})
    assert program.fits_one_kernel
    assert lowered(lambda *given: program.traced(*given), *arrays)
