"""Whatever rate is given is used, refused or warned of."""

import jax
import networkx as nx
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import jaxnet as jn
from jaxnet._cli import main
from tests.support import CROSS, RING

ONE, FORK = jn.Network.from_edges([0], [1]), jn.Network.from_edges([0, 1, 1], [1, 2, 3], [2.0, 2, 2])
LK = jn.TASEPLK(0.4, 0.05)


def test_a_second_opened_keeps_the_first_one_s_rates():
    def current(entry):
        return jn.solve(ONE.opened(entry=entry).opened(exit=0.6), jn.TASEP()).current

    assert jax.value_and_grad(current)(0.3) == pytest.approx((0.21, 0.4))
    exits = FORK.opened(exit=0.5).opened(exit={2: 0.1}).to_networkx().nodes(data="exit")
    assert dict(exits) == {0: None, 1: None, 2: 0.1, 3: 0.5}


def test_an_exit_rate_of_zero_caps_a_tip_even_in_a_saved_network(tmp_path):
    motor, capped = jn.Motor.preset("kip3").replace(end=3.0), FORK.opened(exit={2: 0.0})
    nx.write_graphml(capped.to_networkx(), tmp_path / "a.graphml")
    nets = (
        capped,
        jn.Network.from_networkx(nx.read_graphml(tmp_path / "a.graphml")),
        FORK.opened(exit={2: 1e-12}),
        FORK,
    )
    found = [float(jn.observables.segment_densities(motor, net, 1.0)[1]) for net in nets]
    assert found[:2] == pytest.approx([found[2]] * 2)
    assert found[3] < found[2] / 2


def test_lone_motors_detach_where_their_filament_ends_on_another():
    net = jn.Network.from_filaments([[(0, 0), (5, 0)], [(5, 0), (10, 0)]]).crossed(0.3, 0.2)
    state = jn.solve(net.opened({0: 1e-6}, {3: 1.0}), jn.TASEP())
    np.testing.assert_allclose(state.segment_current[:2] / 1e-6, [1, 0.3 / 0.5], atol=1e-4)


def test_rates_that_a_later_call_drops_are_named():
    net = jn.Network.from_filaments(CROSS).crossed(0.3, 0.1, 2.0)
    with pytest.warns(UserWarning, match="drops the earlier") as seen:
        net.crossed(detach=0.2)
    assert [str(w.message).split("`")[3] for w in seen] == ["switch", "pause"]
    with pytest.warns(UserWarning, match="outside the part"):
        jn.Network.from_edges([0, 1, 1], [1, 0, 2]).opened(exit=0.1).largest_component()


def test_an_absent_q_stays_absent():
    assert jax.tree.map(lambda v: v + 0.1, LK).q == LK.q == 0
    assert len(jax.tree.leaves(LK)) == 2


def test_each_film_of_a_batch_keeps_its_times():
    times = np.array([[1.0, 2], [10, 20]])
    films = jax.vmap(lambda t: jn.evolve(RING, LK, t, start=0.0, max_steps=64))(times)
    np.testing.assert_array_equal(films.to_xarray().time, times)


def test_the_slope_in_a_pause_that_shortens_the_time_step():
    def total(pause):
        net = jn.Network.from_filaments(CROSS).crossed(0.3, 0.1, pause)
        film = jn.evolve(net, jn.TASEPLK(0.4, 0.3, 0.2), [15.15, 30.3], sites=20.3, cells=4, start=0.1)
        return film.segment_density[-1, :4] @ np.arange(4.0)

    assert jax.grad(total)(0.4) == pytest.approx(
        float(total(0.4 + 1e-6) - total(0.4 - 1e-6)) / 2e-6, rel=1e-5
    )


@pytest.mark.parametrize("name", [3_000_000_000, 7])
def test_netcdf_holds_any_junction_id_and_a_repeated_option_is_named(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.csv").write_text(f"source,target\n1,{name}\n{name},1\n")
    line = "evolve a.csv --density .9 --density .3 --omega .1 --time 10 --frames 2 -o f.nc"
    assert "--density is given more than once" in CliRunner().invoke(main, line.split()).stderr
    with xr.open_dataset("f.nc") as film:
        assert list(map(int, film.junction.values)) == list(map(int, film.source.values)) == [1, name]
