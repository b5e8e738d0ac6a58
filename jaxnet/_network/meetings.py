"""Where lines meet. This depends on the curves alone: not on their points, order, direction in space or size.

Think of all pairs of places (s, t) on two lines that are within reach. Each connected part of that set is a
*stretch*, and makes one meeting, where the lines are nearest. The part that holds s = t on a single line is
that line's own bend, and makes none.
"""

import itertools
from typing import NamedTuple

import numpy as np

from jaxnet._checks import warn
from jaxnet._network import contacts, topology
from jaxnet._network.contacts import Chords, Contacts, dot
from jaxnet._network.paths import Curves

_EQUALLY_NEAR = 1e-12  # of the lengths and coordinates: what turning or scaling parallel lines can change
_EQUALLY_FAR = 1e-9  # of the lengths: the same for distances along lines, which are long sums


class Listed(NamedTuple):
    """Junctions that a file lists. Lines pass within `radius` of each, and are traced to within `spacing`."""

    points: np.ndarray
    radius: float
    spacing: float


def _stretches(pieces: Chords, near: Contacts, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Each contact's stretch, or −1 in a bend; and what to add to its two places, to go on past a seam."""
    count, within, pair = len(pieces.line), reach + pieces.rounding(near.a, near.b), np.stack(near[:2])
    order = np.argsort(keys := near.a * count + near.b)
    own, bends, joins = pieces.line[near.a] == pieces.line[near.b], [], []
    for side, way in itertools.product((0, 1), (1, -1)):
        moved = pair.copy()
        moved[side] = pieces.beside(pair[side], way)
        k = np.flatnonzero((moved[side] >= 0) & (own | (way > 0)))
        corner = pieces.point(pair[side, k], np.full(len(k), float(way > 0)))
        k = k[pieces.foot(pair[1 - side, k], corner)[1] <= within[k]]
        bends.append(k[pieces.are_neighbours(moved[0, k], moved[1, k], reach)])
        if way > 0:
            wanted = moved[0, k] * count + moved[1, k]
            other = order[np.minimum(np.searchsorted(keys, wanted, sorter=order), len(keys) - 1)]
            seam = np.where(moved[side, k] < pair[side, k], side, -1)
            joins.append(np.stack([k, other, seam])[:, keys[other] == wanted])
    one, other, seam = np.concatenate(joins, axis=1)
    stretch, past = topology.groups(one, other, len(keys)), np.zeros((len(keys), 2))
    for side in (side for side in (0, 1) if (seam == side).any()):
        part = topology.groups(one[seam != side], other[seam != side], len(keys))
        beyond = np.setdiff1d(part[other[seam == side]], part[one[seam == side]])
        past[:, side] = np.isin(part, beyond) * pieces.curves.length[pieces.line[pair[side]]]
    return np.where(np.isin(stretch, stretch[np.concatenate(bends)]), -1, stretch), past


def _least(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each member, the least of the values in its group."""
    least = np.full((group.max() + 1, *values.shape[1:]), np.inf)
    np.minimum.at(least, group, values)
    return least[group]


def _middle(group: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return (_least(group, low) - _least(group, -high)) / 2


def _nearest_places(pieces: Chords, near: Contacts, least: np.ndarray) -> list[np.ndarray]:
    """The first and last pair of places where pieces are within `least`. Only parallel ones have many."""
    ends, flat = [], np.ones(len(least), bool)
    for end in (0.0, 1.0):
        s = pieces.foot(near.a, pieces.point(near.b, np.full(len(least), end)))[0]
        t, distance = pieces.foot(near.b, pieces.point(near.a, s))
        ends.append((s, t))
        flat &= distance <= least
    return [
        np.c_[
            pieces.place(near.a, np.where(flat, s, near.s)), pieces.place(near.b, np.where(flat, t, near.t))
        ]
        for s, t in ends
    ]


def _chosen(pieces: Chords, near: Contacts, stretch: np.ndarray, past: np.ndarray) -> np.ndarray:
    """Of a stretch's nearest places, the most central; and of those, the one nearest the minus ends."""
    curves = pieces.curves
    size = curves.length[pieces.line[near.a]] + curves.length[pieces.line[near.b]]
    least = _least(stretch, near.distance) + _EQUALLY_NEAR * (size + np.abs(pieces.start[near.a]).max(1))
    tied = near.distance <= least
    near, stretch, slack = near.picked(tied), stretch[tied], _EQUALLY_FAR * size[tied]
    first, last = (places + past[tied] for places in _nearest_places(pieces, near, least[tied]))
    centre, span = _middle(stretch, np.minimum(first, last), np.maximum(first, last)), last - first
    along = dot(centre - first, span) / np.maximum(dot(span, span), np.finfo(float).tiny ** 0.5)
    places = first + np.clip(along, 0, 1)[:, None] * span
    best = np.ones(len(places), bool)
    for cost in (np.linalg.norm(places - centre, axis=1), places.sum(1)):
        best &= cost <= _least(stretch, np.where(best, cost, np.inf)) + slack
    each = np.unique(stretch[best], return_index=True)[1]
    places, near = _middle(stretch[best], places[best], places[best])[each], near.picked(best).picked(each)
    line = pieces.line[np.c_[near.a, near.b]]
    places = np.where(
        curves.closed[line] & (places > curves.last[line]), places - curves.length[line], places
    )
    return curves.snapped(places, line, pieces.rounding(near.a, near.b)[:, None])


def _passes(pieces: Chords, candidates: np.ndarray, point: np.ndarray, listed: Listed) -> list[float]:
    """The places at which lines come nearest to a listed junction: two, or more that are about as near."""
    fraction, distance = pieces.foot(candidates, point[None])
    line, curves = pieces.line[candidates], pieces.curves
    places, found = pieces.place(candidates, fraction), list[float]()
    limit = listed.radius
    for k in np.argsort(distance, kind="stable"):
        if distance[k] > limit:
            break
        if all(curves.apart(places[k], other) > 2 * listed.radius for other in found):
            found.append(float(curves.snapped(places[k], line[k], listed.spacing)))
            limit = min(limit, distance[k] + listed.spacing) if len(found) > 1 else limit
    return found


def _with_listed(pieces: Chords, met: np.ndarray, listed: Listed) -> np.ndarray:
    """Lines meet at each listed junction, unless they do so nearby already."""
    from scipy.spatial import KDTree

    curves, points = pieces.curves, listed.points[:, : pieces.start.shape[1]]
    close = KDTree(pieces.start).query_ball_point(points, listed.radius + pieces.length.max())
    away, owner = KDTree(points).query(curves.paths.at(curves.arc, met[:, 0]))
    added, lonely = [], []
    for k, point in enumerate(points):
        places = _passes(pieces, np.array(close[k], int), point, listed)
        there = met[(owner == k) & (away <= listed.radius)]
        there = np.r_[there, there[:, ::-1]]
        pairs = itertools.combinations(places, 2)
        added += [pair for pair in pairs if not (curves.apart(there, pair) <= listed.radius).all(1).any()]
        lonely += [point] * (len(places) < 2)
    if lonely:
        warn(
            f"{len(lonely)} listed junctions are left out, such as that at {lonely[0].tolist()}: fewer than "
            f"two filaments pass within {listed.radius:g} of them."
        )
    return np.r_[met, np.reshape(added, (-1, 2))]


def meetings(curves: Curves, reach: float, listed: Listed | None) -> np.ndarray:
    """Places (meeting, which line) on `curves.arc`. Those of a line with itself stand both ways."""
    pieces, met = Chords.of(curves), np.zeros((0, 2))
    near = contacts.contacts(pieces, reach)
    if len(near.a):
        stretch, past = _stretches(pieces, near, reach)
        if (count := stretch.max() + 1) > contacts.MAX_CROSSINGS:
            limit = f"the limit is {contacts.MAX_CROSSINGS:,}"
            raise contacts.too_many(f"there would be {count:,} crossings, and {limit}", reach)
        if (real := stretch >= 0).any():
            met = _chosen(pieces, near.picked(real), stretch[real], past[real])
    return _with_listed(pieces, met, listed) if listed and len(listed.points) else met
