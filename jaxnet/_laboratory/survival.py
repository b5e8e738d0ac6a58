"""Single molecules as a survival analysis: landings, steps and losses, each where it could have been seen.

A track is followed only while the next frame could not take it to the filament's end, and only up to the last
frame. If it stops before that, the motor has detached or bleached. Landings count only where and when a motor
could last for the shortest visible track. These rules look at the past alone, and so bias nothing.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet._checks import guarded
from jaxnet._laboratory import waiting
from jaxnet._laboratory.experiments import Experiment, Fitted
from jaxnet._laboratory.observation import Counts
from jaxnet._laboratory.pausing import TrackSteps
from jaxnet._laboratory.result import Curve
from jaxnet._laboratory.runs import Recording, Runs, classes, kaplan_meier, losses_by_age, speeds_by_place
from jaxnet._laboratory.visible import CELLS, LANDINGS, SPEED, SURVIVAL, predicted
from jaxnet._laboratory.waiting import Waits
from jaxnet._models.motor import DIMER, Motor, steady
from jaxnet._types import Numeric

WAITS, SWITCHING = "share still at the tip", "switching"
REVERSALS = {"reversal": "1/s", "reversal_back": "1/s", "speed_back": "µm/s"}
_CROWDED = 0.02  # the share of the sites with a motor, from which queues would pass for pauses
_SHOWN = 60  # points of a survival curve, beyond which their error bars would merge
SURE = 3.0  # standard deviations of a step, by which a motor stays clear of the end


def _usual_step(runs: Runs, end: np.ndarray, name: str) -> tuple[float, float]:
    """Its mean and its spread in one frame, away from the plus end if there are any steps there."""
    (_, frames, moved), paired = runs.steps(), runs.paired()
    if not paired.any():
        raise ValueError(f"{name} has no track of two spots, so nothing moves. Check the columns.")
    early = paired & (runs.x < end / 2) if np.any(paired & (runs.x < end / 2)) else paired
    mean = moved[early].sum() / frames[early].sum()
    return mean, np.sqrt(np.mean((moved - mean * frames)[early] ** 2 / frames[early]))


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Tracks(Experiment):
    """`lengths` are the filaments', or None. Landings count in classes up to the `edges` (filament, class).

    `labelled` is the share of the motors that can be seen. They land on each of a filament's `lanes`, where a
    µm has so many `bound`. Other tracks of the file may run `backward`.
    """

    film: Recording
    lengths: np.ndarray | None
    edges: np.ndarray
    bleaching: float
    labelled: float
    lanes: int
    count: int
    survival: tuple[np.ndarray, ...]
    moves: TrackSteps
    waits: Waits | None
    bound: float
    backward: "Tracks | None" = None

    kind = "tracks"
    further = ("pause", "resume", "direction")
    x_label = "distance from the minus end (µm)"
    rates = ("speed", "attachment", "detachment")
    needs_step: ClassVar = True

    @classmethod
    def of(
        cls,
        runs: Runs,
        film: Recording,
        lengths: np.ndarray | None,
        timed: np.ndarray,
        landings: bool,
        turn: bool = False,
        **more: Any,
    ) -> "Tracks":
        """`timed` says which rows of the table count toward the speed. Tracks that `turn` may meet either
        end."""
        from scipy import sparse

        ends, wait = np.full(1, np.inf) if lengths is None else lengths, film.shortest - 1
        runs = runs if lengths is not None else runs._replace(filament=0 * runs.filament)
        (mean, spread), runs = _usual_step(runs, ends[runs.filament], more["name"]), runs.in_every_frame()
        (goes_on, frames, _), first, end = runs.steps(), runs.first, ends[runs.filament]
        paired = runs.paired() & timed[runs.row]
        margin = abs(mean) + SURE * spread
        inside = (runs.x + margin < end) & ((runs.x > margin) | (not turn) | (lengths is None))
        watched = runs.always(runs.followed & inside) & (runs.frame < film.last)
        clear = np.maximum(ends - wait * mean - SURE * spread * np.sqrt(wait), 0)
        in_time = (runs.x < clear[runs.filament])[first]
        if not np.any(paired & watched & in_time):
            raise ValueError(
                f"{more['name']}: every track begins too near the plus end to be followed. Check `length` "
                "and `plus_end`, or take frames more often."
            )
        halfway = runs.x + mean * np.maximum(frames, 1) / 2  # where the crowding of a step is met
        cell = runs.filament * CELLS + np.clip(halfway / end * CELLS, 0, CELLS - 1).astype(int)
        size, age = len(ends) * CELLS, runs.frame - runs.frame[first]
        observed = {
            SPEED: speeds_by_place(
                runs,
                paired & watched & in_time,
                np.where(end < np.inf, halfway, 0),
                cell,
                size,
                film.interval,
            )
        }
        trials = np.where(goes_on, np.clip(age + frames - wait, 0, frames), 1) * watched
        tried, survival = (np.maximum(age, wait)[trials > 0], trials[trials > 0], ~goes_on[trials > 0]), ()
        if trials.any():
            observed = {SURVIVAL: losses_by_age(*tried, cell[trials > 0], size)} | observed
            survival = kaplan_meier(*tried)  # type: ignore[assignment]
        start, edges = runs.frame.min(), clear[:, None]
        if landings and (seconds := (film.last - wait - start) * film.interval) > 0:
            landed = (age == 0) & in_time & (runs.frame > start)
            borders = np.linspace(0, 1, len(classes(np.arange(landed.sum()))) + 2)[1:]
            edges, group = (
                edges * borders,
                np.searchsorted(borders, runs.x[landed] / clear[runs.filament[landed]]),
            )
            count = np.bincount(group, minlength=len(borders)).astype(float)
            design = seconds * sparse.eye_array(len(count), format="csr")
            observed[LANDINGS] = Counts(
                (borders - borders[0] / 2) * clear.mean(), count, np.sqrt(count + 1), design
            )
        seen = more["lanes"] * more["labelled"]
        fields = {"film": film, "lengths": lengths, "edges": edges, "survival": survival}
        fields["moves"] = TrackSteps.of(
            runs, paired & watched & in_time, runs.frame > start, film.interval, turn
        )
        fields["waits"] = None if lengths is None or turn else Waits.of(runs, film, lengths, mean, seen)
        fields["bound"] = len(age) / (film.last - start + 1) / ends.sum() / seen
        return cls(observed=observed, count=int(np.sum(age == 0)), **fields, **more)

    def toward(self, direction: int | None) -> "Tracks":
        """Those of a motor that walks this way. If all go one way, they are taken to be its own."""
        return self.backward if direction == -1 and self.backward else self

    def _is_crowded(self, motor: Motor) -> bool:
        return bool(self.bound * (motor.step or DIMER) > _CROWDED)

    def default_rates(self, motor: Motor) -> list[str]:
        rates = [name for name in self.rates if name != "attachment" or LANDINGS in self.observed]
        pauses = not self.moves.turn and not self._is_crowded(motor) and self.moves.switch
        return [*rates, *["pause", "resume"] * pauses, *["end"] * (self.waits is not None)]

    def suited(self, motor: Motor, free: Sequence[str]) -> Experiment:
        """With pauses or reversals, the steps are told apart, in place of their mean speed."""
        turn, pauses = self.moves.turn, "pause" in free or bool(motor.pause)
        super().suited(motor, free)
        if turn and pauses:
            raise ValueError(
                f"The tracks in {self.name} turn round, and such a fit has no `pause`: leave it out."
            )
        observed = self.observed | ({WAITS: self.waits.losses} if self.waits and "end" in free else {})
        if turn or pauses:
            if not self.moves.are_enough:
                raise ValueError(
                    f"{self.name} has too few steps from frame to frame to show pauses or turns."
                )
            observed = {k: v for k, v in observed.items() if k != SPEED} | {
                SWITCHING: self.moves.observation()
            }
        finding, caution = self.moves.verdict(pauses, self.bound, self._is_crowded(motor))
        return dataclasses.replace(
            self, observed=observed, findings=finding, cautions=self.cautions + caution
        )

    def _exposure(self) -> float:
        """The length and time of each class of landings, in µm·s."""
        return float(self.observed[LANDINGS].design[0, 0] * self.edges[:, 0].sum())

    def guesses(self, motor: Motor) -> dict[str, float]:
        losses, landings = self.observed.get(SURVIVAL), self.observed.get(LANDINGS)
        share = (losses.values.sum() + 0.5) / (losses.trials.sum() + 1) if isinstance(losses, Counts) else 0.5
        leaving, moving = -np.log1p(-share) / self.film.interval, self.observed.get(SWITCHING)
        if moving is None:
            gait = {"speed": abs(self.observed[SPEED].values.mean())}
        else:
            names = REVERSALS if self.moves.turn else ("pause", "resume")
            gait = dict(zip(("speed", *names), moving.values, strict=True))
        detachment = max(leaving - self.bleaching, leaving / 10)
        landing = detachment / 100
        if landings is not None:
            landing = (
                (landings.values.mean() + 0.5) / self._exposure() * motor.step / (self.labelled * self.lanes)
            )
        per_nanomolar = {"attachment": landing / self.nanomolar, "entry": 10 * landing / self.nanomolar}
        end = leaving if WAITS in self.observed else 0.3 * gait["speed"] / motor.step
        return per_nanomolar | gait | {"detachment": detachment, "end": end}

    @guarded
    def signals(
        self, motor: Motor, optics: dict[str, Numeric], guesses: dict[str, float]
    ) -> dict[str, Array]:
        """Without `end`, motors walk off the plus end. Without a length, the filament has no ends."""
        if motor.attachment is None and LANDINGS not in self.observed:
            motor = motor.replace(attachment=0.0)
        own = self.bleaching, self.labelled * self.lanes, self.film.interval, self.film.shortest
        found = predicted(motor, self.nanomolar, self.lengths, self.edges, *own, self.volume, self.lanes)
        if SWITCHING in self.observed:
            rates = [optics[k] for k in REVERSALS] if self.moves.turn else [motor.pause, motor.resume]
            found[SWITCHING] = jnp.array([motor.speed, *rates])
        if self.waits and WAITS in self.observed:
            found[WAITS] = waiting.hazards(motor, self.bleaching, self.film.interval, *self.waits[2:])
        return {label: found[label] for label in self.observed}

    def _surviving(self, label: str, seen: Counts, prediction: np.ndarray) -> Curve:
        ages, *columns = self.waits.survival if self.waits and label == WAITS else self.survival
        chance = (prediction / seen.trials)[np.searchsorted(seen.x, ages)]
        every = (ages + 1) * self.film.interval, *columns, np.cumprod(1 - chance)
        x_label = f"time since first seen{' there' * (label == WAITS)} (s)"
        return Curve(self.name, label, x_label, *(values[:: -(-len(ages) // _SHOWN)] for values in every))

    def curves(self, fitted: Fitted) -> Iterator[Curve]:
        for label, seen in fitted.observed.items():
            prediction = fitted.predictions[label]
            if label == SWITCHING:
                yield from self.moves.curves(self.name, prediction)
            elif label in (SURVIVAL, WAITS) and isinstance(seen, Counts):
                yield self._surviving(label, seen, prediction)
            else:
                unit = self._exposure() if label == LANDINGS else 1
                errors = None if seen.errors is None else seen.errors / unit
                yield Curve(
                    self.name, label, self.x_label, seen.x, seen.values / unit, errors, prediction / unit
                )

    def remarks(self, motor: Motor) -> list[str]:
        if not (motor.speed and motor.detachment) or self.moves.turn:
            return []
        found = f"A lone motor runs {steady(motor).speed / motor.detachment:.3g} µm"
        if motor.pause:
            share = 1 - steady(motor).speed / motor.speed
            found += f", and is paused {share:.0%} of that time, for {1 / motor.resume:.3g} s at once"
        if LANDINGS in self.observed and self.concentration and motor.attachment:
            found += f". Motors land at {motor.attachment / motor.step:.3g} per µm of protofilament, s and nM"
        return [found + "."]

    def content(self) -> str:
        return f"{self.count:,} tracks"
