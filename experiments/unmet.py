"""Mixed traffic whose motors never meet: a linear master equation, from the rules as the manual words them.

It is on one filament, or on two that cross. A step is 1 µm. Only `built` knows jaxnet.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

import jaxnet as jn

DILUTE = 1e-9  # nM


class Lone(NamedTuple):
    """`segments` are the lengths of one, or of four that meet in a crossing: two before it, each followed by
    its own beyond. `kinds` are dictionaries of rates. `profiles` map (rate, kind) to values on each
    segment."""

    segments: tuple
    kinds: dict
    switching: dict
    profiles: dict
    crossing: dict
    lanes: int = 1

    def built(self):
        lines = [[(0, 0), (self.segments[0], 0)]]
        if self.crossing:
            a, b, c, d = self.segments
            lines = [[(-a, 0), (b, 0)], [(0, -c), (0, d)]]
        net = jn.Network.from_filaments(lines).replace(lanes=self.lanes)
        net = net.crossed(**self.crossing) if self.crossing else net
        for (rate, kind), values in self.profiles.items():
            net = net.decorated(**{rate: [values] * len(self.segments)}, kind=kind)
        baths = {name: jn.Motor(step=1.0, **rates).at(DILUTE) for name, rates in self.kinds.items()}
        return net, jn.Mixture(baths, self.switching)

    def _factor(self, rate, name):
        """On all sites. A junction has that of the site beside it."""
        found = np.ones(sum(self.segments))
        for key in self.profiles.keys() & {(rate, None), (rate, name)}:
            values = np.asarray(self.profiles[key])
            inner = (values[np.arange(n - 2) * len(values) // (n - 2)] for n in self.segments)
            found *= np.concatenate([np.pad(own, 1, "edge") for own in inner])
        return found

    def _moves(self, name):
        """(state, site) before and after, and the rate. None is solution."""
        kind, ends = self.kinds[name], np.cumsum(self.segments)
        way, q, every = kind.get("direction", 1), kind.get("backstep", 0), np.arange(ends[-1])
        first, last = (ends - self.segments, ends - 1)[::way]
        hop, walking = kind["speed"] / (1 - q) * self._factor("speed", name), (name, False)
        on, back = np.setdiff1d(every, last), np.setdiff1d(every, first)
        yield (walking, on), (walking, on + way), hop[on]
        yield (walking, back), (walking, back - way), q * hop[back]
        before, beyond = ([0, 2], [1, 3])[::way] if self.crossing else ([0], [0])
        if self.crossing:
            switch, detach, pause = (self.crossing[k] for k in ("switch", "detach", "pause"))
            own = hop[last[before]] / pause
            yield (walking, last[before]), None, detach * own
            for goal, share in (first[beyond], 1 - switch - detach), (first[beyond[::-1]], switch):
                yield (walking, last[before]), (walking, goal), share * own
                yield (walking, goal), (walking, last[before]), q * share * own
        yield None, (walking, first[before]), DILUTE * kind.get("entry", 0)
        yield (walking, last[beyond]), None, kind.get("end", 0)
        yield None, (walking, every), DILUTE * kind["attachment"] * self._factor("attachment", name)
        for paused, rate in (False, "pause"), (True, "resume"):
            yield ((name, paused), every), None, kind["detachment"] * self._factor("detachment", name)
            yield ((name, paused), every), ((name, not paused), every), kind.get(rate, 0)
        for (old, new), rate in self.switching.items():
            yield (walking, every), ((new, False), every), rate * (old == name)

    def solved(self, time=None):
        """For each kind, on the segments' inner sites: each one's density, and the mean currents that leave
        those. At rest, or at this `time` after an empty start."""
        states, count = list(itertools.product(self.kinds, (False, True))), sum(self.segments)
        size = count * len(states)  # of the states, after which comes solution
        moves = [
            np.broadcast_arrays(
                *(size if v is None else states.index(v[0]) * count + v[1] for v in ends), rate
            )
            for name in self.kinds
            for *ends, rate in self._moves(name)
        ]
        old, new, rate = map(np.concatenate, zip(*moves, strict=True))
        flow = sparse.coo_array((rate, (new, old)), (size + 1,) * 2).tocsc()
        generator = (flow - sparse.diags_array(flow.sum(0)))[:size, :size].tocsc()
        found = linalg.spsolve(generator, -flow[:size, [size]].toarray().ravel() / DILUTE)
        found -= 0 if time is None else linalg.expm_multiply(generator * time, found)
        each = zip(self.kinds, DILUTE * found.reshape(-1, 2, count), strict=True)
        return {name: self._seen(name, *own) for name, own in each}

    def _seen(self, name, walking, paused):
        kind, cuts = self.kinds[name], np.cumsum(self.segments)[:-1]
        way, q = kind.get("direction", 1), kind.get("backstep", 0)
        steps = self.lanes * walking * kind["speed"] / (1 - q) * self._factor("speed", name)
        current = way * (steps - q * np.roll(steps, -way))
        return np.split(walking + paused, cuts), np.array(
            [own[1:-1].mean() for own in np.split(current, cuts)]
        )


def exact(case, time=None):
    """Each kind's densities on the segments and on their two junctions, and their currents."""
    found = case.solved(time).values()
    return np.array(
        [
            [[v[1:-1].mean() for v in own], *np.array([v[[0, -1]] for v in own]).T, current]
            for own, current in found
        ]
    )


def seen(result, net):
    """The same of a result."""
    count = len(net.source) - 4 * (net.n_segments > 1)
    ends = net.source[:count], net.target[:count]
    return [
        [own.segment_density[:count], *(own.junction_density[v] for v in ends), own.segment_current[:count]]
        for own in result.kinds.values()
    ]


def random_case(seed):
    """Two opposed kinds with pauses, each other feature in about half, and runs of 30 to 1,000 steps."""
    rng = np.random.default_rng([1, 35, seed])

    def spread(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    def some(**given):
        return {name: value for name, value in given.items() if rng.random() < 0.5}

    lanes, kinds = int(rng.choice([1, 13])), {}
    for name, direction in ("a", 1), ("b", -1):
        speed = spread(0.2, 1)
        kinds[name] = {
            "speed": speed,
            "direction": direction,
            "detachment": speed / spread(30, 1000),
            "attachment": spread(0.1, 1),
        }
        kinds[name] |= {
            "pause": spread(1e-3, 0.1),
            "resume": spread(3e-3, 0.3),
            "end": speed * spread(0.01, 2),
        }
        kinds[name] |= some(backstep=spread(0.02, 0.3), entry=spread(10, 1000), size=2.0, facilitated=0.02)
        kinds[name] |= some(sidestep=0.01, dodge=0.1) if lanes > 1 else {}
    switching = {pair: spread(1e-4, 0.1) for pair in [("a", "b"), ("b", "a")] * (rng.random() < 0.5)}
    factors = some(speed=None, attachment="a", detachment="b")
    profiles = {key: [spread(0.3, 3) for _ in range(rng.integers(2, 5))] for key in [*factors.items()][:2]}
    crossing = (
        {"switch": rng.uniform(0, 0.5), "detach": rng.uniform(0, 0.2), "pause": spread(1, 10)}
        if seed % 2
        else {}
    )
    segments = tuple(int(spread(10, 2000 if not crossing else 600)) for _ in range(4 if crossing else 1))
    return Lone(segments, kinds, switching, profiles, crossing, lanes)
