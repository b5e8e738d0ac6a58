"""The master equation of mixed traffic on one filament, from the rules as the manual words them.

A step is 1 µm. It shares no code with jaxnet.
"""

import itertools

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

PER_NANOMOLAR = 0.602214076


class Filament:
    """`kinds` are dictionaries of rates, and `factors` map (rate, kind) to a value for each site."""

    def __init__(self, sites, kinds, switching=None, lanes=1, ring=False, factors=None, fixed=()):
        self.sites, self.kinds, self.lanes, self.ring = sites, kinds, lanes, ring
        self.switching, self.factors = switching or {}, factors or {}
        first = next(kind for kind in kinds.values() if "speed" in kind)
        self.toward = first.get("direction", 1)
        self.configurations, index, entries = [frozenset(fixed)], {frozenset(fixed): 0}, []
        for number, old in enumerate(self.configurations):
            for rate, gone, come, step in self.moves(old):
                if rate > 0 and (not come or self.fits(come, old - {gone})):
                    new = old - {gone} | ({come} - {None})
                    if index.setdefault(new, len(index)) == len(self.configurations):
                        self.configurations.append(new)
                    entries.append((number, index[new], rate, gone or come, step))
        self.entries, size = entries, len(index)
        old, new, rate = (np.array([entry[k] for entry in entries]) for k in range(3))
        flow = sparse.coo_array((rate, (new, old)), (size, size)).tocsc()
        self.generator = flow - sparse.diags_array(flow.sum(0))

    def covered(self, motor):
        name, _, lane, site = motor
        size = int(self.kinds[name].get("size", 1))
        places = (site + self.toward * k for k in range(-((size - 1) // 2), size // 2 + 1))
        return {(lane, place % self.sites if self.ring else place) for place in places}

    def fits(self, motor, others):
        return not any(self.covered(motor) & self.covered(other) for other in others)

    def factor(self, rate, name, site):
        return np.prod(
            [own[site] for (k, kind), own in self.factors.items() if k == rate and kind in (None, name)]
        )

    def beyond(self, site, step):
        return (site + step) % self.sites if self.ring or 0 <= site + step < self.sites else None

    def landings(self, bound):
        for name, kind in self.kinds.items():
            supply, same = (
                kind.get("concentration", 1),
                {name, *(k for p in self.switching if name in p for k in p)},
            )
            if "volume" in kind:
                pool, held = PER_NANOMOLAR * supply * kind["volume"], sum(one[0] in same for one in bound)
                supply *= (1 - held / pool) * (held + 1 <= pool)
            root = None if self.ring else 0 if kind.get("direction", 1) > 0 else self.sites - 1
            for lane, site in itertools.product(range(self.lanes), range(self.sites)):
                rate = kind.get("attachment", 0) * (
                    self.factor("attachment", name, site) if "speed" in kind else 1
                )
                yield (
                    supply * (rate + kind.get("entry", 0) * (site == root)),
                    None,
                    (name, False, lane, site),
                    0,
                )

    def moves(self, bound):
        """Each with its rate, the motor that goes, that which comes, and its step toward the plus end."""
        yield from self.landings(bound)
        for motor in bound:
            name, paused, lane, site = motor
            kind = self.kinds[name]
            if "speed" not in kind:
                yield kind.get("detachment", 0), motor, None, 0
                continue
            yield kind["detachment"] * self.factor("detachment", name, site), motor, None, 0
            yield kind.get("resume" if paused else "pause", 0), motor, (name, not paused, lane, site), 0
            if paused:
                continue
            way, q = kind.get("direction", 1), kind.get("backstep", 0)
            hop, ahead = kind["speed"] / (1 - q) * self.factor("speed", name, site), self.beyond(site, way)
            for step, rate in (way, hop), (-way, q * hop):
                if (goal := self.beyond(site, step)) is not None:
                    yield rate, motor, (name, False, lane, goal), step
            blocked = ahead is not None and not self.fits((name, False, lane, ahead), bound - {motor})
            yield kind.get("end", 0) * (ahead is None) + kind.get("facilitated", 0) * blocked, motor, None, 0
            for side in (-1, 1):
                rate = (kind.get("sidestep", 0) + kind.get("dodge", 0) * blocked) / 2
                yield rate, motor, (name, False, (lane + side) % self.lanes, site), 0
            for (old, new), rate in self.switching.items():
                yield rate * (old == name), motor, (new, False, lane, site), 0

    def chances(self, time=None):
        """From no motors at time 0, or at rest."""
        start = np.eye(1, self.generator.shape[0])[0]
        if time is not None:
            return linalg.expm_multiply(self.generator * time, start)
        step = sparse.eye_array(len(start)) + self.generator / (1.1 * np.abs(self.generator.diagonal()).max())
        while np.abs((following := step @ start) - start).sum() > 1e-11:
            start = following
        return following

    def densities(self, chances):
        found = {name: np.zeros(self.sites) for name in self.kinds}
        for chance, bound in zip(chances, self.configurations, strict=True):
            for name, _, _, site in bound:
                found[name][site] += chance / self.lanes
        return found

    def steps(self, chances):
        """Each kind's net rate of them."""
        found = dict.fromkeys(self.kinds, 0.0)
        for old, _, rate, motor, step in self.entries:
            found[motor[0]] += chances[old] * rate * step
        return found
