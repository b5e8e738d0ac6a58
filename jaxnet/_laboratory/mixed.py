"""Motility and profiles of a motor that pauses or is among others: by the pair theory, or on the lattice."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxnet import _filament
from jaxnet._checks import known
from jaxnet._expected.expect import Expectation, expect
from jaxnet._meanfield.state import State
from jaxnet._models.mixture import Mixture, Obstacle, with_amounts
from jaxnet._models.motor import MOST_SIZE, Bath, Motor, hop_rate, present, steady
from jaxnet._motility import KindMotility, of_kinds, of_unit_length
from jaxnet._pairs.steady import steady_state
from jaxnet._types import Numeric, not_none

FITTED, DOUBT = "the fitted motor", "doubt"
_LONE = 1e-5  # motors on a site, so few that they never meet
_RUNS, _SITES = 2, (250, 2000)  # in a simulated ring, so that no motor meets its own wake; and its sites
_OBSTACLES = 100  # on such a ring at least, so that rounding their number changes it by under 0.5%
_WARMUP = 10  # lifetimes of a motor
_SITES_IN_A_CELL = 3  # of a simulated profile: well under any blur


class Assay(NamedTuple):
    """A `motor` on filaments of this `length`, each of which has a `volume` to itself if that is given."""

    motor: Motor
    among: dict[str, Bath | Obstacle]
    length: Any
    volume: float | None

    def mixture(self, concentration: Numeric, amount: Numeric | None, length: Numeric) -> Mixture:
        """On a network of unit length. `amount` is that of the first other kind, if it is given."""
        motor = self.motor
        present(motor, "detachment")
        # A table's concentration of 0 is that of one labelled motor.
        attachment = 1.0 if motor.attachment is None else motor.attachment
        least = _LONE * motor.detachment / jnp.maximum(attachment, _LONE**2) * (self.volume is None)
        volume = self.volume and self.length and self.volume * length / self.length
        own = motor.replace(attachment=attachment).at(
            jnp.maximum(concentration, least), unit=length, volume=volume
        )
        others = {
            k: dataclasses.replace(v, unit=length) if isinstance(v, Bath) else v
            for k, v in self.among.items()
        }
        found = Mixture({FITTED: own} | others)
        return found if amount is None else with_amounts(found, {next(iter(others)): amount})


def in_theory(
    setting: Assay, concentrations: np.ndarray, amounts: np.ndarray | None
) -> tuple[KindMotility, Array]:
    """With each one's doubt. Pairs do not feel the size of a ring, so it is as short as can be."""
    present(setting.motor, *["attachment"] * bool(concentrations.any()))

    def one(concentration: Array, amount: Array | None) -> PyTree:
        model = setting.mixture(concentration, amount, MOST_SIZE * setting.motor.step)
        state = steady_state(net := of_unit_length(ring=True), model, True, None, False)
        return of_kinds(model, net, state)[FITTED], state.kinds[FITTED].doubt

    return jax.vmap(one)(*jax.tree.map(jnp.asarray, (concentrations, amounts)))


def _seen(result: State | Expectation, cells: int, x: Array, setting: Assay, blur: Numeric) -> Array:
    return _filament.blurred(
        result.profiles(cells), result.junction_density[None], x, setting.length, setting.motor.step, blur
    )[0]


def _cells(setting: Assay) -> int:
    present(setting.motor, "end")
    return max(_filament.site_count(setting.motor, setting.length, None) // _SITES_IN_A_CELL, 1)


def profile(setting: Assay, concentration: float, x: Array, blur: Numeric) -> dict[str, Array]:
    """The occupancy through a blur, at `x` from the minus end; and its doubt."""
    present(setting.motor, "attachment")
    own = steady_state(
        of_unit_length(ring=False), setting.mixture(concentration, None, setting.length), True, None, False
    ).kinds[FITTED]
    return {"intensity": _seen(own, _cells(setting), x, setting, blur), DOUBT: jnp.asarray(own.doubt)[None]}


def _known(setting: Assay) -> Assay:
    return setting._replace(motor=jax.tree.map(lambda rate: float(not_none(known(rate))), setting.motor))


def _times(model: Mixture, sites: float, tries: float) -> dict[str, float]:
    """For about so many tries, after a warm-up that outlasts every kind's lifetime."""
    motors = [kind for kind in model.kinds.values() if isinstance(kind, Bath)]
    rates = [
        (float(kind.concentration * (kind.motor.attachment or 0)), float(kind.motor.detachment))
        for kind in motors
    ]
    landing = sum(on for on, _ in rates)
    bound = sites * min(sum(on / (on + off) for on, off in rates if on), 1)
    pace = bound * max(float(hop_rate(kind.motor)) for kind in motors) + sites * landing
    warmup = _WARMUP * max(1 / (on + off) for on, off in rates if on)
    return {"time": max(tries / pace, _WARMUP * warmup), "warmup": warmup}


def on_rings(
    setting: Assay, concentrations: np.ndarray, amounts: np.ndarray | None, key: Array, tries: float
) -> KindMotility:
    found, in_numbers = [], _known(setting)
    for k, concentration in enumerate(concentrations):
        amount, motor = None if amounts is None else amounts[k], steady(in_numbers.motor)
        sites = np.clip(_RUNS * hop_rate(motor) / motor.detachment, *_SITES)
        kinds = in_numbers.mixture(concentration, amount, 1.0).kinds.values()
        fixed = [
            float(v.density) for v in kinds if isinstance(v, Obstacle) and v.lifetime is None and v.density
        ]
        length = motor.step * round(max([sites, *(_OBSTACLES / density / motor.step for density in fixed)]))
        times = _times(in_numbers.mixture(concentration, amount, length), length / motor.step, tries)
        model = setting.mixture(concentration, amount, length)
        run = expect(net := of_unit_length(ring=True), model, key=jax.random.fold_in(key, k), **times)  # type: ignore[arg-type]
        found.append(of_kinds(model, net, run)[FITTED])
    return KindMotility(*map(jnp.stack, zip(*found, strict=True)))


def on_a_filament(
    setting: Assay, concentration: float, x: Array, blur: Numeric, key: Array, tries: float
) -> dict[str, Array]:
    in_numbers, cells = _known(setting), _cells(setting)
    motor, length = steady(in_numbers.motor), setting.length or 0.0
    # Motors that load at the end, or wait at the tip, may be far more than those of the isotherm.
    first = in_numbers.mixture(concentration, None, length)
    state = steady_state(net := of_unit_length(ring=False), first, True, None, False)
    time = max(tries / float(state.events().bound * hop_rate(motor)), _WARMUP**2 * length / motor.speed)
    run = expect(
        net, setting.mixture(concentration, None, length), time=time, key=key, start=state, cells=cells
    )
    return {"intensity": _seen(run.kinds[FITTED], cells, x, setting, blur)}
