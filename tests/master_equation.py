"""The exact state of a tiny lattice, written from the rules and not from the package."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply, spsolve


def fits(full, near, goal, origin=None):
    """In each configuration, whether a particle from `origin` has room on `goal`."""
    return ~full[:, [k for k in near.get(goal, [goal]) if k != origin]].any(1)


def in_solution(full, pool):
    """The share of the pool, in each configuration; or 0 if that is less than a whole particle."""
    return (full.sum(1) + 1 <= pool) * (1 - full.sum(1) / pool)


def solution(
    n, hops, fill, empty, particles=None, time=None, start=0.0, dilute=False, crowd=({}, (), np.inf)
):
    """Configurations (state, site) and their probabilities. `hops` lists (from, to, rate).

    They are stationary, or those a `time` after each site was filled with the chance `start`. If `dilute`,
    particles never meet, and each site has a configuration of its own.

    `crowd` has the sites near each site, which must be empty to enter it; the hops whose particle leaves at
    that rate when it is blocked; and the number of particles, bound or free.
    """
    if dilute:
        walk = -np.diag(empty)
        for i, j, rate in hops:
            walk[[j, i], i] += rate, -rate
        return np.eye(n, dtype=int), np.linalg.solve(walk, -fill)
    (near, shedding, pool), states = crowd, np.arange(2**n)
    full = (states[:, None] >> np.arange(n)) & 1
    allowed = full.sum(1) <= pool if particles is None else full.sum(1) == particles
    for i in near:
        allowed &= (full[:, i] == 0) | fits(full, near, i, i)
    states, full = states[allowed], full[allowed]
    free = in_solution(full, pool)
    events = [(full[:, i] & fits(full, near, j, i), (1 << i) | (1 << j), rate) for i, j, rate in hops]
    events += [(full[:, i] & ~fits(full, near, j, i), 1 << i, rate) for i, j, rate in shedding]
    events += [(fits(full, near, i), 1 << i, fill[i] * free) for i in range(n)]
    events += [(full[:, i], 1 << i, empty[i]) for i in range(n)]
    generator = sparse.csr_array((len(states),) * 2)
    for possible, flip, rate in events:
        old = np.flatnonzero(rates := possible * rate)
        new = np.searchsorted(states, states[old] ^ flip)
        generator += sparse.coo_array((rates[old], (new, old)), generator.shape)
    generator = (generator - sparse.diags_array(generator.sum(0))).tocsc()
    if time is not None:
        weights = np.where(full, start, 1 - start).prod(1)
        return full, expm_multiply(time * generator, weights / weights.sum())
    if len(states) == 1:
        return full, np.ones(1)
    weights = np.r_[1, spsolve(generator[1:, 1:], -generator[1:, [0]].toarray().ravel())]
    return full, weights / weights.sum()


def along_runs(runs, size, shed):
    """The sites near each one, and the hops at which a blocked motor is shed. A ring ends where it began."""
    near, shedding = {}, []
    for run in runs:
        sites, ring = list(dict.fromkeys(run)), int(run[0] == run[-1])
        for k, site in enumerate(sites):
            apart = abs(np.arange(len(sites)) - k)
            near[site] = np.array(sites)[(np.minimum(apart, len(sites) - apart) if ring else apart) < size]
        shedding += [(i, j, shed) for i, j in zip(sites, sites[1:] + sites[:ring], strict=False)]
    return near, shedding


def on_segment(n, alpha, beta, gamma=0.0, delta=0.0, q=0.0, density=0.0, omega=0.0):
    """Profile, and the current into the first site."""
    hops = [(i, i + 1, 1.0) for i in range(n - 1)] + [(i + 1, i, q) for i in range(n - 1)]
    fill, empty = np.full(n, 2 * omega * density / n), np.full(n, 2 * omega * (1 - density) / n)
    np.add.at(fill, [0, -1], [alpha, delta])
    np.add.at(empty, [0, -1], [gamma, beta])
    full, p = solution(n, hops, fill, empty)
    profile = p @ full
    return profile, alpha * (1 - profile[0]) - gamma * profile[0]


def on_network(
    source, target, counts, density=None, q=0.0, omega=0.0, routing=None, entry=0, exit=0, links=(), **more
):
    """The averages that `simulate` reports, for `counts` sites a segment. Links are (from, to, rate).

    `more` may have a `size`, a rate to `shed`, a `pool`, factors by segment, and the arguments of `solution`.
    Its `runs` list the segments of each traced filament, along which footprints reach through the junctions.
    """
    size, shed, pool = more.pop("size", 1), more.pop("shed", 0), more.pop("pool", np.inf)
    speed, *factors = (more.pop(k, 1) * np.ones(len(source)) for k in ("speed", "attachment", "detachment"))
    source, target, counts = map(np.asarray, (source, target, counts))
    junctions = max(source.max(), target.max()) + 1
    n = junctions + counts.sum()
    c_out, c_in = np.bincount(source, minlength=junctions), np.bincount(target, minlength=junctions)
    degree = (c_out.clip(1) + q * c_in.clip(1)) / (1 + q)
    routing = np.ones(len(source)) if routing is None else np.asarray(routing, float)
    share = routing * c_out[source] / np.bincount(source, routing)[source]
    own = np.split(np.arange(junctions, n), np.cumsum(counts)[:-1])
    near = {i: sites[abs(sites - i) < size] for sites in own for i in sites if size > 1}
    hops, ahead = [], []
    for u, v, weight, sites, pace in zip(source, target, share, own, speed, strict=True):
        hops += [(u, sites[0], pace * weight / degree[u]), (sites[0], u, pace * q)]
        bonds = [(i, i + 1, q) for i in sites[:-1]] + [(sites[-1], v, q / degree[v])]
        hops += [hop for i, j, back in bonds for hop in ((i, j, pace), (j, i, pace * back))]
        ahead.append(bonds)
    hops += [hop for u, v, r in links for hop in ((u, v, r), (v, u, q * r))]
    rate = 2 * omega / counts.mean()
    fill, empty = np.full(n, rate * (density or 0)), np.full(n, rate * (1 - (density or 0)))
    ends = np.r_[source, target]
    for rates, factor in zip((fill, empty), factors, strict=True):
        rates *= np.r_[np.bincount(ends, np.tile(factor, 2)) / np.bincount(ends), np.repeat(factor, counts)]
    fill[:junctions] += entry
    empty[:junctions] += exit
    closed = not (omega or np.any(entry))
    crowd = near, [(i, j, shed) for bonds in ahead for i, j, _ in bonds if shed], pool
    if runs := more.pop("runs", ()):
        crowd = (
            *along_runs(
                [[k for s in run for k in (source[s], *own[s], target[s])] for run in runs], size, shed
            ),
            pool,
        )
    full, p = solution(n, hops, fill, empty, int(density * n + 0.5) if closed else None, crowd=crowd, **more)
    near, mean, free = crowd[0], p @ full, in_solution(full, pool)

    def flow(i, j, back):
        return p @ (full[:, i] * fits(full, near, j, i) - back * full[:, j] * fits(full, near, i, j))

    current = speed * np.array([np.mean([flow(*bond) for bond in bonds]) for bonds in ahead])
    leaving = speed * [flow(*bonds[-1]) for bonds in ahead]
    along = [r * flow(u, v, q) for u, v, r in links]
    target, leaving = np.r_[target, [v for _, v, _ in links]].astype(int), np.r_[leaving, along]
    return {
        "junction_density": mean[:junctions],
        "junction_current": np.bincount(target, leaving, junctions)
        + entry * np.array([(p * free) @ fits(full, near, k) for k in range(junctions)]),
        "site_density": mean[junctions:],
        "segment_density": np.array([mean[sites].mean() for sites in own]),
        "segment_current": np.r_[current, along],
        "current": current @ counts / counts.sum(),
    }
