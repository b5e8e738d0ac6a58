"""`jaxnet.lattice` against the time-dependent master equation."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnet as jn
from tests import master_equation
from tests.test_lattice import COUNTS, ROUTING, SOURCE, TARGET, TINY

RUNS, STEP = 2000, 0.9
START = np.array([0.9, 0.1, 0.7, 0.2, 0.5])
CHANCES = np.r_[np.full(3, START.mean()), np.repeat(START, COUNTS)]
CASES = {
    "tasep": (
        TINY.opened({0: 0.8}, {2: 6.5}),
        lambda _: jn.TASEP(),
        {"entry": np.array([0.8, 0, 0]), "exit": [0, 0, 6.5]},
    ),
    "pasep": (TINY, lambda x: jn.PASEP(x, x), {"density": 0.4, "q": 0.4, "start": 0.5}),
    "lk": (TINY, lambda x: jn.TASEPLK(x, x), {"density": 0.4, "omega": 0.4 * 0.8}),
}


def film(net, make, kernel):
    def run(key, x):
        first, *keys = jax.random.split(key, 3)
        start = None if isinstance(make(x), jn.PASEP) else START  # evenly, where particles are conserved
        state = jn.lattice.init(net, make(x), sites=2, key=first, start=start, kernel=kernel)
        return jax.lax.scan(lambda s, k: (jn.lattice.advance(s, STEP, k),) * 2, state, jnp.stack(keys))[1]

    return jax.jit(jax.vmap(run))


@pytest.mark.parametrize("kernel", ["sequential", "parallel", "general"])
@pytest.mark.parametrize("name", CASES)
def test_matches_the_master_equation_in_time(name, kernel):
    net, make, rates = CASES[name]
    states = film(net, make, kernel)(jax.random.split(jax.random.key(0), RUNS), np.full(RUNS, 0.4))
    seen = np.concatenate([states.junction_density, states.occupancy], -1).mean(0)
    for k, found in enumerate(seen):
        when = {"time": STEP * (k + 1), "start": CHANCES} | rates
        truth = master_equation.on_network(SOURCE, TARGET, COUNTS, routing=ROUTING, **when)
        exact = np.r_[truth["junction_density"], truth["site_density"]]
        assert np.abs((found - exact) / np.sqrt(exact * (1 - exact) / RUNS)).max() < 4
        np.testing.assert_allclose(
            np.mean(states.segment_density[:, k], 0), truth["segment_density"], atol=0.04
        )
    np.testing.assert_allclose(states.time[0], [STEP, 2 * STEP])


@pytest.mark.parametrize("kernel", ["sequential", "parallel", "general"])
def test_lowers_for_accelerators_in_32_bits(kernel):
    def run(bits, x):
        return film(CASES["tasep"][0], CASES["lk"][1], kernel)(
            jax.random.wrap_key_data(bits), x
        ).segment_density

    with jax.enable_x64(False), jax.default_device("cpu"):
        export = jax.export.export(jax.jit(run), platforms=["cuda", "tpu"])
        text = export(np.zeros((4, 2), np.uint32), np.zeros(4, np.float32)).mlir_module()
    assert "stablehlo.while" in text
    assert not [word for word in ("callback", "f64>", "inlineable") if word in text]


def test_bad_input_is_refused_or_gives_nan():
    state = jn.lattice.init(TINY, jn.TASEP(0.4), sites=2, key=0)
    with pytest.raises(ValueError, match="`duration` must be"):
        jn.lattice.advance(state, -1.0, 1)
    with pytest.raises(ValueError, match="vmap"):
        jn.lattice.init(TINY, jn.TASEP([0.4, 0.5]), key=0)
    begin = jax.jit(lambda x: jn.lattice.init(TINY, jn.TASEP(x), sites=2, key=0).segment_density)
    assert np.isnan(begin(1.5)).all()


def test_keys_shard_over_devices():
    code = """
import jax, numpy as np, jaxnet as jn
def run(bits):
    key = jax.random.wrap_key_data(bits)
    state = jn.lattice.init(jn.graphs.ring(2), jn.TASEP(0.5), sites=9, key=key)
    return jn.lattice.advance(state, 5.0, jax.random.fold_in(key, 1)).occupancy
bits, split = jax.random.key_data(jax.random.split(jax.random.key(0), 4)), jax.sharding.PartitionSpec("run")
mesh = jax.sharding.Mesh(np.array(jax.devices()), ("run",))
spread = jax.shard_map(jax.vmap(run), mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
spread = jax.jit(spread)(bits)
assert len(spread.devices()) == 2 and np.array_equal(spread, jax.jit(jax.vmap(run))(bits))
"""
    subprocess.run([sys.executable, "-c", code], env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"}, check=True)
