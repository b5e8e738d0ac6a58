"""Phase diagrams of a segment, and regime diagrams of a network."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.axes import Axes

from jaxnet._boundaries.boundaries import Boundaries
from jaxnet._checks import epsilon
from jaxnet._laws import phases
from jaxnet._laws.branches import margins
from jaxnet._meanfield.state import State, mean_omega
from jaxnet._models.base import Model
from jaxnet._models.exclusion import own_parts, rates_of
from jaxnet._models.motor import Bath, on_filament
from jaxnet._models.own import Law, OwnLaw
from jaxnet._models.parameters import prepared
from jaxnet._plots import style
from jaxnet._types import Numbers, Options

if TYPE_CHECKING:
    import xarray as xr

_PIXELS = 400


@jax.jit
def _phase_map(law: Law, rates: Array) -> Array:
    """Phases (β, α) of a segment of mean length."""
    length, capped = jnp.ones(()), jnp.minimum(rates, law.critical_rate)
    low, high = law.branches(capped, capped, length)[0]
    exchange, drive = law.forces(length)
    low, high = jax.tree.map(lambda v: v[None], low), jax.tree.map(lambda v: v[:, None], high)
    is_low, is_high = (m > 4 * epsilon() * (1 + exchange) for m in margins(low, high, exchange, drive))
    full = rates >= law.critical_rate
    return law.phase(
        phases.classify(is_low, is_high, full[None], full[:, None]), rates[None], rates[:, None], length
    )


def phase_diagram(
    model: Model | Bath, ax: Axes | None = None, *, limit: float = 1.0, length: float | None = None
) -> Axes:
    """The phases of one long segment, by its effective rates.

    For PASEP the axes are the reservoir densities 1/(1 + κ), in which its diagram is TASEP's.

    Args:
        model: A model or a `motor.at(...)`, with single numbers as its parameters.
        ax: The Matplotlib axes to draw on. By default those of a new figure.
        limit: The largest rate that is shown, in units of p.
        length: For a motor, the segment's in µm: by default 1, as the title says.

    >>> ax = jn.plot.phase_diagram(jn.TASEPLK(0.6, omega=0.1))
    """
    model, shape = prepared(model)
    if shape:
        raise ValueError("A phase diagram is for one set of parameters, and got arrays.")
    if isinstance(model, Bath):
        if model.volume is not None:
            raise ValueError(
                "One segment's diagram has no pool. Give the free concentration, and no `volume`."
            )
        law: Law = on_filament(model.motor, model.concentration, length := 1.0 if length is None else length)[
            0
        ]
        ax = style.axes(ax)
        ax.set_title(f"{model.concentration:.3g} nM, on {length:.3g} µm", fontsize="medium")
    elif length is not None:
        raise ValueError("`length` is for a motor. A model's Ω holds its length already.")
    else:
        law = OwnLaw.of(model) if own_parts(model) else rates_of(model)
    ax, rates = style.axes(ax), (np.arange(_PIXELS) + 0.5) / _PIXELS * limit
    code = np.asarray(_phase_map(law, rates))
    palette = np.array([style.pale(name) for name in phases.PHASES])
    ax.imshow(palette[code], origin="lower", extent=(0, limit, 0, limit), interpolation="antialiased")
    for phase in np.unique(code):
        rows, columns = np.nonzero(code == phase)
        if len(rows) > 0.012 * code.size:
            # The pixel of this phase that is nearest to its centre of mass.
            k = np.argmin((rows - rows.mean()) ** 2 + (columns - columns.mean()) ** 2)
            upright = np.ptp(columns) < 0.2 * _PIXELS < np.ptp(rows)
            place = rates[columns[k]], rates[rows[k]]
            ax.text(
                *place, phases.PHASES[phase], ha="center", va="center", size="small", rotation=90 * upright
            )
    ax.set(xlabel="entry rate α/p", ylabel="exit rate β/p", xlim=(0, limit), ylim=(0, limit))
    return ax


def effective_rates(state: State, model: Model | Bath, ax: Axes | None = None, *, limit: float = 1.0) -> Axes:
    """Each segment's effective rates, coloured by its phase, over the diagram for the mean length.

    Args:
        state: What `solve` gave, for one kind of motor.
        model: The one that was solved.
        ax: The Matplotlib axes to draw on. By default those of a new figure.
        limit: The largest rate that is shown, in units of p.

    >>> model = jn.TASEPLK(0.6, omega=0.1)
    >>> ax = jn.plot.effective_rates(jn.solve(jn.graphs.erdos_renyi(100, c=2), model), model)
    """
    style.single(state)
    if state.doubt is not None:
        raise ValueError("Mixed traffic has no diagram of phases. Use `plot.network` or `plot.profile`.")
    length = None
    if isinstance(model, Bath):
        model = (
            model if state.free_concentration is None else model.motor.at(state.free_concentration.clip(0))
        )
        length = (
            mean_omega(state) / float(on_filament(model.motor, model.concentration, 1.0)[0].exchange / 2 or 1)
            or 1.0
        )
    ax = phase_diagram(model, ax, limit=limit, length=length)
    alpha, beta, code = (
        np.asarray(v)[np.asarray(state.phase_code) != phases.LINK]
        for v in (state.alpha, state.beta, state.phase_code)
    )
    size = float(np.clip(6000 / len(code), 2, 22)) if np.ptp(alpha) + np.ptp(beta) > 1e-6 else 45
    for phase in np.unique(code):
        name, chosen = phases.PHASES[phase], (code == phase) & (np.maximum(alpha, beta) <= limit)
        look: Options = {
            "color": style.COLOURS[name],
            "edgecolors": "k",
            "linewidths": size / 60,
        }
        label = f"{name} ({np.sum(code == phase)})"
        ax.scatter(
            alpha[chosen], beta[chosen], size, label=label, clip_on=False, rasterized=len(code) > 5000, **look
        )
    ax.legend(loc="upper right", fontsize="x-small", markerscale=np.sqrt(25 / size), framealpha=0.9)
    ax.set(xlabel="effective entry rate α/p", ylabel="effective exit rate β/p")
    return ax


def regime_diagram(boundaries: Boundaries, ax: Axes | None = None, **parameter: Numbers) -> Axes:
    """Regimes against density and one more parameter. Where a boundary does not exist, a gap is left.

    Args:
        boundaries: What `regime_boundaries` gave for a flat array of that parameter.
        ax: The Matplotlib axes to draw on. By default those of a new figure.
        **parameter: That array, under its name.

    >>> omega = np.array([0.01, 0.1, 0.3])
    >>> edges = jn.regime_boundaries(jn.graphs.erdos_renyi(30, c=2), jn.TASEPLK, omega=omega)
    >>> ax = jn.plot.regime_diagram(edges, omega=omega)
    """
    if len(parameter) != 1 or np.shape(*parameter.values()) != boundaries.converged.shape:
        raise ValueError("Give the values for which the boundaries were found, as in omega=omegas.")
    ((name, values),), ax = parameter.items(), style.axes(ax)
    all_ld, any_ld, any_hd, all_hd = (
        np.asarray(getattr(boundaries, edge))
        for edge in ("all_ld_below", "any_ld_below", "any_hd_above", "all_hd_above")
    )
    zones: dict[str, tuple[np.ndarray | float, np.ndarray | float]] = {
        "LD-HD": (all_ld, all_hd),
        "LD": (0, all_ld),
        "HD": (all_hd, 1),
    }
    for regime, ends in zones.items():
        ax.fill_betweenx(values, *ends, color=style.pale(regime), linewidth=0)
    mixed = any_hd < any_ld
    ax.fill_betweenx(
        values, any_hd, any_ld, where=mixed, interpolate=True, color=style.pale("LD/HD"), linewidth=0
    )
    for edge in (all_ld, all_hd):
        ax.plot(edge, values, color="0.2", linewidth=1)
    shown = ["LD", "LD-HD", *["LD/HD"] * bool(mixed.any()), "HD"]
    ax.legend(handles=style.swatches(shown), loc="upper center", ncols=2, fontsize="x-small")
    ax.set(xlim=(0, 1), ylim=(np.min(values), np.max(values)))
    ax.set(xlabel=style.LABELS["density"], ylabel=style.LABELS.get(name, name))
    return ax


def regime_map(table: "xr.Dataset", ax: Axes | None = None) -> Axes:
    """The regime at each point of a sweep over two parameters. Points that failed are white.

    Args:
        table: What `sweep` gave.
        ax: The Matplotlib axes to draw on. By default those of a new figure.

    >>> table = jn.sweep(jn.graphs.erdos_renyi(30, c=2), jn.TASEPLK, density=[0.1, 0.5], omega=[0.01, 0.3])
    >>> ax = jn.plot.regime_map(table)
    """
    regime = table.regime.squeeze()
    if regime.ndim != 2:
        raise ValueError(f"A regime map needs a sweep over two parameters; this has {list(regime.dims)}.")
    regime = regime.sortby(list(regime.dims))
    ax, (across, up) = style.axes(ax), regime.dims
    names = [name for name in phases.REGIMES if (regime == name).any()]
    colours = np.ones((*regime.shape, 3))
    for name in names:
        colours[regime.values == name] = style.pale(name)
    ax.pcolormesh(regime[across], regime[up], colours.transpose(1, 0, 2), shading="nearest")
    ax.legend(handles=style.swatches(names), fontsize="x-small")
    ax.set(xlabel=style.LABELS.get(across, across), ylabel=style.LABELS.get(up, up))
    return ax
