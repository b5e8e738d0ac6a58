"""Prints the paper's quantitative claims beside what the library gives."""

import numpy as np

import jaxnet as jn
from jaxnet import theory

FOUR, SPARSE, DENSE = (
    jn.graphs.random_regular(80, 4),
    jn.graphs.erdos_renyi(950, 2),
    jn.graphs.erdos_renyi(200, 10),
)


def lk(net, density, omega):
    return jn.solve(net, jn.TASEPLK(density, omega))


def regular_graphs():
    state = lk(FOUR, 0.4, 0.0)
    yield (
        "Regular, c = 4: on the plateau ρ_v = c/(c+1) = 0.8, J = 0.16",
        f"{state.junction_density[0]:.6f}, {state.current:.6f}",
    )
    edge = jn.regime_boundaries(FOUR, jn.PASEP, q=0.1).all_ld_below
    yield f"PASEP, c = 4, q/p = 0.1: ρ* = {theory.regular_boundary(4, 0.1):.8f}", f"{edge:.8f}"
    regimes = (lk(FOUR, density, omega).regime for omega in (0.01, 10.0) for density in (0.199, 0.201))
    yield (
        "TASEP-LK, c = 4: `LD` ends at 0.2 for every Ω",
        "at 0.199, 0.201: {}, {} (Ω = 0.01); {}, {} (Ω = 10)".format(*regimes),
    )
    yield (
        f"Half filling, c = 4, Ω = 0.3: J = {theory.half_filling_current(0.3, 4):.6f}",
        f"{lk(FOUR, 0.5, 0.3).current:.6f}",
    )
    yield (
        f"The same at Ω = 1, as printed: J = {0.25 - 0.6**5 / 12:.6f}",
        f"**{lk(FOUR, 0.5, 1.0).current:.6f}** (a misprint)",
    )


def irregular_graphs():
    yield "The density of TASEP-LK is ρ_L (0.75)", f"{lk(SPARSE, 0.75, 0.15).density:.10f}"
    end = jn.omega_boundary(SPARSE, 0.75).omega
    yield (
        f"At ρ = 0.75, `LD/HD` ends at Ω_c = {theory.omega_c(0.75):.4f}",
        f"**{end:.4f}** at c = 2: Ω_c is only a bound",
    )
    degrees = [np.bincount(ends) for ends in (SPARSE.target, SPARSE.source)]
    for omega in (0.5, 1.0):
        gap = np.abs(
            lk(SPARSE, 0.5, omega).junction_density - theory.decoupled_junction_density(*degrees, 0.5)
        ).max()
        yield (
            f"At ρ = ½ the decoupled solution is exact for Ω ≥ ½: Ω = {omega}",
            f"junctions differ by at most {gap:.0e}",
        )
    miss = theory.decoupled_current(SPARSE, 0.75, 0.5) / lk(SPARSE, 0.75, 0.5).current - 1
    yield "It is very accurate from Ω ≈ ½ (ρ = 0.75, c = 2)", f"the current is off by {miss:.2%}"
    currents = (
        theory.infinite_connectivity_current(0.75, 0.1),
        *(lk(net, 0.75, 0.1).current for net in (DENSE, SPARSE)),
    )
    yield (
        "J lies between c → ∞ and ρ(1 − ρ) (ρ = 0.75, Ω = 0.1)",
        "{:.4f} < {:.4f} (c = 10) < {:.4f} (c = 2) < 0.1875".format(*currents),
    )
    medians = [np.median(lk(net, 0.4, 0.0).alpha) for net in (DENSE, jn.graphs.erdos_renyi(200, 30))]
    yield (
        "Effective rates fall as 1/c",
        f"c × median α = {10 * medians[0]:.2f} (c = 10), {30 * medians[1]:.2f} (c = 30)",
    )
    shares = theory.phase_fractions(jn.solve(DENSE, jn.PASEP(0.4, 0.99)))
    yield (
        "At q/p = 0.99, c = 10, W has three peaks",
        ", ".join(f"{shares[name]:.0%} {name}" for name in ("LD", "MC", "HD")),
    )
    spreads = (
        np.std(jn.solve(DENSE, jn.PASEP(0.4, 0.99), sites=n).segment_density) for n in (20, 1000, 10**5)
    )
    yield (
        "and one peak for short segments",
        "spread of densities {:.3f}, {:.3f}, {:.3f} at 20, 10³, 10⁵ sites".format(*spreads),
    )
    change = np.mean(jn.solve(DENSE, jn.PASEP(0.4, 0.1)).phase != jn.solve(DENSE, jn.PASEP(0.4, 0.0)).phase)
    yield "Kinesin-1's backsteps (q/p ≤ 0.1) change little", f"{change:.1%} of segments change phase"


def kip3():
    motor, concentrations = jn.Motor.preset("kip3"), np.geomspace(0.01, 100, 41)
    yield (
        "Kip3 at 1, 2, 5 nM: ρ = K/(K+1)",
        ", ".join(f"{motor.model(c, 1.0).density:.4f}" for c in (1.0, 2.0, 5.0)),
    )
    for length in (1.0, 2.0, 5.0):
        count = sum(jn.solve(SPARSE, motor.model(c, length)).regime == "LD/HD" for c in concentrations)
        yield (
            f"Long segments avoid `LD/HD` (c = 2): {length:g} µm",
            f"`LD/HD` at {count} of 41 concentrations from 0.01 to 100 nM",
        )


if __name__ == "__main__":
    print("| The paper | jaxnet |\n|---|---|")
    for claims in (regular_graphs, irregular_graphs, kip3):
        for claim, found in claims():
            print(f"| {claim} | {found} |", flush=True)
