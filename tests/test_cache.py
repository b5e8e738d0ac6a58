"""Compiled code is shared between networks, between transformations and between runs."""

import io
import shutil
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnet as jn
from jaxnet._compiled import cache, compiled, executable, notice, source, stored, trees
from tests.support import IRREGULAR, compilations


def test_thirty_graphs_of_one_size_compile_once():
    jn.solve(IRREGULAR, jn.TASEPLK(0.6, 0.1))
    with compilations() as seen:
        for seed in range(30):
            net = jn.graphs.erdos_renyi(200, 2.5, seed)
            assert jn.solve(net, jn.TASEPLK(0.6, 0.1)).segment_density.shape == (net.n_segments,)
    assert not seen


def test_gradients_and_fits_share_their_programs(monkeypatch):
    def predict(p):
        return jn.solve(IRREGULAR, jn.TASEPLK(0.6, p["omega"]), throw=False).segment_density

    jax.grad(lambda model: jn.solve(IRREGULAR, model).current)(jn.TASEPLK(0.6, 0.1))
    data, _ = jax.jvp(
        lambda density: jn.solve(IRREGULAR, jn.TASEPLK(density, 0.1)).segment_density, (0.6,), (1.0,)
    )
    monkeypatch.setattr(executable.Executable, "_compile", lambda program: pytest.fail(f"compiled {program}"))
    assert jax.grad(lambda omega: predict({"omega": omega})[0])(0.1)
    assert jn.fit(predict, {"omega": 0.3}, data, 0.03).params["omega"] == pytest.approx(0.1, rel=1e-3)


def test_every_built_in_model_has_its_own_name_in_the_cache():
    models = jn.TASEP(0.5), jn.PASEP(0.5, 0.1), jn.TASEPLK(0.5, 0.1), jn.TASEPLK(0.5, 0.1, 0.0)
    assert len({str(trees.outline(model)) for model in models}) == len(models)


@pytest.fixture
def fresh(tmp_path):
    """Calls a function as a new process would, with a cache in `tmp_path`. Says if it was traced."""
    traces = []

    def doubled(x):
        traces.append(x)
        return {"twice": 2 * x, "sum": (x.sum(), None)}

    def call(size=3):
        traces.clear()
        found = compiled("a test")(doubled)(np.arange(float(size)))
        assert found["twice"].tolist() == list(range(0, 2 * size, 2))
        assert found["sum"] == (size * (size - 1) / 2, None)
        return bool(traces)

    jn.use_cache(tmp_path)
    cache._cache.tainted = False  # by another test's patches
    yield call
    jn.use_cache()


@pytest.mark.optimised
def test_a_later_run_neither_traces_nor_compiles(fresh):
    assert [fresh(), fresh(), fresh(4)] == [True, False, True]


@pytest.mark.parametrize("damage", ["cut", "flipped", "swapped"])
def test_a_damaged_entry_is_replaced(fresh, tmp_path, damage):
    fresh(4)
    (other,) = tmp_path.rglob("*.xla")
    fresh()
    for file in (path for path in tmp_path.rglob("*") if path.is_file() and path != other):
        data = file.read_bytes()
        changed = {"cut": data[:99], "flipped": data[:-9] + bytes([data[-9] ^ 1]) + data[-8:]}
        file.write_bytes(changed.get(damage, other.read_bytes()))
    assert [fresh(), fresh()] == [True, False]


def test_an_entry_from_other_source_is_not_used(fresh, monkeypatch):
    fresh()
    monkeypatch.setattr(source._running, "digest", "another version")
    assert [fresh(), fresh()] == [True, False]  # although JAX's own cache has the same code


def test_patched_code_neither_reads_nor_writes_the_cache(fresh, monkeypatch, tmp_path):
    fresh()
    monkeypatch.setattr(cache._cache, "tainted", False)
    with monkeypatch.context() as patch:
        patch.setattr(jn.TASEP, "speed", 0.5, raising=False)
        assert [fresh(), fresh(4)] == [True, True]
    assert [fresh(), fresh(5), len(list(tmp_path.rglob("*.xla")))] == [False, True, 1]


def test_files_that_change_under_a_running_process_do_not_rename_its_programs(tmp_path):
    shutil.copytree(Path(jn.__file__).parent, tmp_path / "jaxnet", ignore=shutil.ignore_patterns("*.pyc"))
    edit = "p = pathlib.Path('jaxnet/_laws/lambertw.py'); "
    edit += "p.write_text(p.read_text().replace('return _w(z, l', 'return 2 * _w(z, l'))"

    def run(middle):
        code = f"import pathlib, jaxnet as jn; jn.use_cache('cache'); {middle}; print(jn.lambertw(1.0))"
        return float(
            subprocess.run(
                [sys.executable, "-Bc", code], cwd=tmp_path, capture_output=True, check=True
            ).stdout
        )

    assert [run(edit), run("pass")] == pytest.approx([0.567143, 1.134287], abs=1e-5)


def test_disabling_jit_changes_no_result(fresh):
    with jax.disable_jit():
        assert fresh()
        assert jn.solve(jn.graphs.ring(2), jn.PASEP(0.2, 0.5)).current == pytest.approx(0.08)
        assert jn.fit(lambda p: p["a"] * np.ones(2), {"a": 1.0}, [2.0, 2], 0.1).params["a"] == pytest.approx(
            2
        )


def test_an_unusable_folder_or_none_stops_nothing(fresh, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    with pytest.warns(RuntimeWarning, match="will not be kept"):
        jn.use_cache(tmp_path / "file" / "cache")
    assert [fresh(), fresh()] == [True, True]
    monkeypatch.setenv("JAXNET_CACHE", "off")
    assert jn.use_cache() is None
    assert [fresh(), fresh()] == [True, True]
    monkeypatch.undo()


def test_the_cache_stays_within_its_size_and_deletes_only_its_own(fresh, tmp_path, monkeypatch):
    (notes := tmp_path / "programs" / "notes.txt").write_text("mine")
    monkeypatch.setenv("JAXNET_CACHE_SIZE", "30kB")
    jn.use_cache(tmp_path)
    for size in range(2, 14):
        fresh(size)
    assert (
        sum(path.stat().st_size for path in tmp_path.rglob("*") if path.is_file() and path != notes) <= 30_000
    )
    assert [fresh(13), fresh(2), notes.exists()] == [False, True, True]


def test_a_user_s_model_is_never_looked_up_by_its_name():
    def model(factor):
        class Slow(jn.TASEP):
            speed = factor

        return Slow(0.1)

    assert [jn.solve(jn.graphs.ring(2), model(v)).current for v in (0.5, 0.25)] == pytest.approx(
        [0.045, 0.0225]
    )


@pytest.mark.parametrize("terminal", [True, False])
def test_a_long_compilation_is_announced_in_a_terminal(monkeypatch, terminal):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda _: terminal})()
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr(notice, "PATIENCE", 0)
    with notice.compiling("the solver"):
        time.sleep(0.3)
    assert ("Compiling the solver" in stream.getvalue()) == terminal


def test_fusion_hints_follow_the_platform_that_is_compiled_for():
    function = jax.jit(lambda x: stored(jnp.sin(x)) + 1)
    for platform in ("cpu", "cuda"):
        text = jax.export.export(function, platforms=[platform])(np.ones(3)).mlir_module()
        assert ("inlineable" in text or "optimization_barrier" in text) == (platform == "cpu")
