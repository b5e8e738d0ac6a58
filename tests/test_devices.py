"""What must hold on an accelerator, as far as a CPU can tell."""

import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnet as jn
from experiments import programs
from experiments.benchmarks import device
from jaxnet import _resources
from jaxnet._compiled import compiled
from jaxnet._lattice import running
from tests.support import CROSS, REGULAR, RING

RATES = {"speed": 1.0, "step": 1.0, "attachment": 0.1, "detachment": 0.1, "end": 0.5}


@pytest.fixture
def as_if_on_a_device(monkeypatch):
    """But for what is sent to the host."""
    monkeypatch.setattr(_resources, "for_cpu", lambda: jax.config.jax_default_device is not None)


def dense(**rest):
    return jn.Motor(**RATES, **rest).at(1.0, unit=1000.0)


@pytest.mark.parametrize(
    ("net", "model", "settings", "kernel"),
    [
        (programs.SMALL, jn.TASEP(0.5), {"sites": 100, "replicas": 64}, "parallel"),
        (programs.SMALL, jn.TASEP(0.5), {"sites": 3000}, "parallel"),
        (REGULAR, dense(size=2), {}, "parallel"),
        (RING, jn.TASEP(0.5), {"sites": 100}, "sequential"),
        (RING, jn.TASEP(0.5), {"sites": 100, "replicas": 5000}, "parallel"),
        (REGULAR, jn.TASEP(0.001), {"sites": 1000}, "general"),
        (REGULAR, dense(size=9), {}, "general"),
        (REGULAR, jn.Motor(**RATES).at(1.0, unit=1000.0, volume=1e6), {}, "general"),
        (jn.Network.from_edges([0] * 1000, [0] * 1000), jn.TASEP(0.5), {"sites": 200}, "sequential"),
    ],
    ids=["replicas", "large", "dimers", "small", "many small", "dilute", "size 9", "pool", "a hub"],
)
@pytest.mark.usefixtures("as_if_on_a_device")
def test_what_would_crawl_on_a_device_stays_on_the_host(net, model, settings, kernel, monkeypatch):
    def stop(job, *_):
        raise StopIteration(job.kernel)

    monkeypatch.setattr(running, "resumed", stop)
    with pytest.raises(StopIteration, match=kernel):
        jn.simulate(net, model, time=1, key=0, **settings)


def test_the_pure_lattice_sends_a_pool_to_the_host_and_gets_the_same_numbers(request):
    bath, keys = jn.Motor(**RATES).at(1.0, unit=10.0, volume=20.0), jax.random.split(jax.random.key(0), 3)

    def later(key):
        return jn.lattice.advance(jn.lattice.init(RING, bath, key=0, start=0.0), 30.0, key).occupancy

    with jax.default_device("cpu"):
        direct = jax.vmap(later)(keys)
    request.getfixturevalue("as_if_on_a_device")
    sent = jax.jit(jax.vmap(later))
    assert "callback" in sent.lower(keys).as_text()
    np.testing.assert_array_equal(sent(keys), direct)
    assert len(np.unique(direct, axis=0)) == 3


def test_simulate_and_sweep_stay_on_the_default_device():
    code = """if True:
        import jax, jaxnet as jn
        from jaxnet._lattice import batches, followed, streams
        from jaxnet._sweeps import strands
        jn.use_cache()
        seen = set()
        def watch(module, name):
            function = getattr(module, name)
            def watched(*arguments, **options):
                found = function(*arguments, **options)
                seen.update((module.__name__, d.id) for v in jax.tree.leaves(found) for d in v.devices())
                return found
            setattr(module, name, watched)
        watch(batches, "_sample"), watch(streams, "_sample"), watch(followed, "_advance")
        watch(strands, "solve_strands")
        ring = jn.graphs.ring(2)
        with jax.default_device(jax.devices()[1]):
            for kernel in ("sequential", "parallel", "general"):
                jn.simulate(ring, jn.TASEP(0.5), sites=4, time=2e3, key=0, replicas=2, kernel=kernel)
            jn.sweep(ring, jn.TASEP, density=[k / 100 for k in range(100)])
        assert len(seen) == 4 and {number for _, number in seen} == {1}, seen
    """
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    assert subprocess.run([sys.executable, "-c", code], env=environment, check=False).returncode == 0


def test_a_setting_of_precision_makes_another_program_in_any_thread():
    @compiled("a test")
    def precise(x):
        return x + (jax.config.jax_default_matmul_precision == "highest")

    assert precise(np.zeros(2))[0] == 0
    with jax.default_matmul_precision("highest"):
        assert [found[0] for found in _resources.in_threads(precise, np.zeros((2, 2)))] == [1, 1]
    assert precise(np.zeros(2))[0] == 0


@pytest.mark.slow
def test_no_product_of_matrices_is_left_to_a_device_s_three_digits():
    net, x = jn.Network.from_filaments(CROSS), np.linspace(0, 2, 9)

    def seen(speed):
        motor, look = jn.Motor(**RATES | {"speed": speed, "step": 0.05}), jn.observables
        model = jn.TASEPLK(0.3, speed)
        found = [
            look.intensity(motor, x, 1.0, 2.0, blur=0.1 * speed),
            look.kymograph(motor, x, np.array([1.0, 2.0]), 1.0, 2.0, blur=0.1, cells=8),
            look.image(motor, net, 1.0, pixel=0.2, blur=0.2, origin=None),
            jn.evolve(RING, jn.PASEP(0.3, speed), [1.0], start=np.array([0.2, 0.4]) * speed / 0.5).density,
            jn.solve(RING, model, sites=20).profiles(),
        ]
        return sum(jnp.sum(part) for part in found)

    with jax.enable_x64(False):
        lines = jax.jit(jax.jacfwd(seen)).lower(0.5).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line or "convolution" in line]
    assert len(products) > 8
    assert not [line for line in products if "HIGHEST" not in line]


@pytest.mark.slow
def test_the_benchmark_passes_on_a_cpu(tmp_path):
    words = [sys.executable, "-m", "experiments.benchmarks.device", "--small", "-o", tmp_path / "report.json"]
    assert subprocess.run(words, check=False).returncode == 0
    found = json.loads((tmp_path / "report.json").read_text())["trials"]
    assert {entry["name"] for entry in found if entry["seconds"] > 0} == set(device.trials.KINDS)


def _three_digits(function):
    return lambda *given: function(*given) * (1 + 1e-3 * (not jax.config.jax_enable_x64))


@pytest.mark.parametrize(
    ("name", "spoil", "passed"),
    [
        ("evolve", lambda function: lambda *given: function(*given) * np.nan, [False, False]),
        ("evolve", _three_digits, [True, False]),
        ("ensemble", lambda function: lambda *given: function(*given) * 1.05, [False]),
    ],
    ids=["NaN", "three digits", "a simulation"],
)
@pytest.mark.slow
def test_a_wrong_result_fails_the_benchmark_and_is_not_timed(name, spoil, passed, tmp_path, monkeypatch):
    monkeypatch.setitem(programs.THEORY, "evolve", (spoil(programs.filled), None))
    monkeypatch.setattr(programs, "advanced", spoil(programs.advanced))
    assert device.main([name, "--small", "--workers", "1", "-o", str(tmp_path / "report.json")]) == 1
    found = json.loads((tmp_path / "report.json").read_text())["trials"]
    assert [entry["passed"] for entry in found] == ["seconds" in entry for entry in found] == passed
    assert not [entry for entry in found if "error" in entry]
