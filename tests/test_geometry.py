"""A network depends on its curves alone, and on the junctions that a file lists."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxnet as jn
from tests.test_filaments import lengths, links

build = jn.Network.from_filaments
SQUARE = [(0, 0), (10, 0), (10, 10), (0, 10), (0, 0)]
REACH = 0.25


def scene(rng):
    """Bundles, rings, ends that touch, hairpins and random walks, each with either polarity."""
    y, x = rng.uniform(0, 6), rng.uniform(0, 6)
    bundle = [[(rng.uniform(-2, 2), y + 0.1 * k), (rng.uniform(5, 9), y + 0.1 * k)] for k in range(3)]
    corner = [[(x + d, -1), (x + d, 7 - d), (x + 8, 7 - d)] for d in (0, 0.15)]
    angle = np.linspace(0, 2 * np.pi, 8)[:-1] + rng.random()
    ring = rng.uniform(1, 5, 2) + rng.uniform(1, 3) * np.c_[np.cos(angle), np.sin(angle)]
    ring, walk = np.r_[ring, ring[:1]], rng.uniform(0, 6, 2) + 2 * rng.normal(size=(6, 2)).cumsum(0)
    along_the_seam = 1.02 * (np.array([(ring[-2] + ring[0]) / 2, ring[0], ring[1]]) - ring[:-1].mean(0))
    touching = [[walk[-1], walk[-1] + rng.normal(size=2)], [ring[0] + rng.normal(size=2), ring[0]]]
    hairpin = [(x - 9, y), (x - 4, y), (x - 7, y + rng.uniform(0.1, 2))]
    eight = np.array([(0, 0), (1, 1), (1, -1), (-1, 1), (-1, -1), (0, 0)]) + rng.uniform(0, 6, 2)
    lines = [*bundle, *corner, ring, along_the_seam + ring[:-1].mean(0), walk, *touching, hairpin, eight]
    return [np.array(line, float)[:: rng.choice([-1, 1])] for line in lines]


def resampled(line, rng):
    parts = [np.r_[0, np.sort(rng.random(rng.integers(0, 9)))] for _ in line[1:]]
    points = [a + part[:, None] * (b - a)[None] for a, b, part in zip(line, line[1:], parts, strict=False)]
    points = np.concatenate(points)
    if np.array_equal(line[0], line[-1]):  # a ring may begin anywhere
        points = np.roll(points, rng.integers(len(points)), 0)
        return np.r_[points, points[:1]]
    return np.r_[points, line[-1:]]


def by_filament(lines, reach=REACH, scale=1.0):
    """With a fixed exchange per unit of length."""
    net = build(lines, reach * scale).crossed(0.3, 0.1)
    real, length = net.filament >= 0, np.asarray(net.length)
    state = jn.solve(net, jn.TASEPLK(0.4, 0.03 * length[real].mean() / scale))
    return np.bincount(net.filament[real], (length * state.segment_density)[real]) / np.bincount(
        net.filament[real], length[real]
    )


@settings(max_examples=40)
@given(st.integers(0, 10**6))
@pytest.mark.slow
def test_densities_depend_on_the_curves_alone(seed):
    rng = np.random.default_rng(seed)
    lines, angle, scale = scene(rng), rng.uniform(0, 2 * np.pi), 10 ** rng.uniform(-3, 4)
    turn, order = (
        np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]),
        rng.permutation(len(lines)),
    )
    far = np.linspace((0, 500), (10 ** rng.uniform(0, 4), 500), rng.integers(2, 400))
    changed = [scale * line @ turn for line in (far, *(resampled(lines[k], rng) for k in order))]
    np.testing.assert_allclose(
        by_filament(changed, scale=scale)[1:], by_filament(lines)[order], rtol=0, atol=1e-6
    )


@pytest.mark.parametrize(
    ("lines", "reach", "expected", "count"),
    [
        ([[(0, 0), (10, 0)], [(16, 0.1), (6, 0.1)]], 0.2, [[8, 2], [8, 2]], 4),
        ([np.linspace((0, 0), (4, 0), 7), [(0, 0.1), (4, 0.1)]], 0.2, [[2, 2], [2, 2]], 4),
        ([np.r_[np.linspace((0, 0), (5, 0), 11)[:-1], np.linspace((5, 0), (1, 3), 11)]], 0.4, [[10]], 0),
        ([SQUARE], 0.5, [[40]], 0),
        ([SQUARE, [(5, -1), (5, 1)]], 0, [[40], [1, 1]], 4),
        ([SQUARE, [(-0.1, 1), (-0.1, -0.1), (7, -0.1)]], 0.2, [[40], [4.15, 4.05]], 4),
        ([[(0, 0), (1e-3, 0)], [(0, 5), (1e4, 5)]], 0, [[1e-3], [1e4]], 0),
    ],
    ids=["antiparallel", "parallel", "a bend", "a ring", "a crossed ring", "beside a seam", "far apart"],
)
def test_where_curves_meet(lines, reach, expected, count):
    net = build(lines, reach)
    assert (lengths(net), links(net)) == (expected, count)
    for k in np.flatnonzero(net.filament >= 0):
        path = net.path(k)
        assert np.linalg.norm(np.diff(path, axis=0), axis=1).sum() == pytest.approx(float(net.length[k]))
        np.testing.assert_allclose(path[[0, -1]], net.positions[[net.source[k], net.target[k]]], atol=1e-9)


@pytest.mark.parametrize("shared", [False, True])
def test_a_closed_filament_is_a_ring(shared):
    assert jn.solve(build([SQUARE], shared=shared), jn.TASEPLK(0.3, 0.05)).current == pytest.approx(0.21)


def test_a_ring_s_seam_is_no_crossing():
    with pytest.warns(UserWarning, match="No filaments meet"):
        net = build([SQUARE]).crossed(detach=0.5)
    assert jn.solve(net, jn.TASEP(0.3)).current == pytest.approx(0.21)
