"""The kinds of measurement. Each has its data, a prediction for them, and guesses to start a fit from."""

import abc
import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet import _filament, observables
from jaxnet._laboratory import traces
from jaxnet._laboratory.observation import Observation
from jaxnet._laboratory.result import Curve
from jaxnet._models.motor import Motor, hop_rate, present
from jaxnet._network.wiring import FACTORS


class Fitted(NamedTuple):
    """An experiment at one point of a fit: the motor on its filaments, the optics, and what they give."""

    motor: Motor
    optics: dict[str, float]
    signals: dict[str, np.ndarray]
    slopes: dict[str, np.ndarray]
    observed: dict[str, Observation]
    predictions: dict[str, np.ndarray]

    def in_counts(self, signal: np.ndarray) -> np.ndarray:
        return self.optics["background"] + self.optics["scale"] * signal


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Experiment(abc.ABC):
    """What `read_measurements` gives. `observed` has an entry for each measured curve, by its label.

    `concentration` is in nM, or None where it is unknown or the table has a column of them. With a `volume`,
    it counts bound motors too. `decoration` names what these filaments carry.
    """

    name: str
    observed: dict[str, Observation]
    concentration: float | None = None
    volume: float | None = None
    decoration: str | None = None
    notes: tuple[str, ...] = ()
    origin: tuple[str, ...] = ()  # the columns and units that were taken, and what was left out

    kind: ClassVar[str]
    x_label: ClassVar[str]
    rates: ClassVar[tuple[str, ...]]  # those fitted by default
    assumes_step: ClassVar = False  # that of a kinesin, for a motor that has none
    is_picture: ClassVar = False  # which is slow to predict, and whose noise depends on the prediction

    @property
    def nanomolar(self) -> float:
        """At an unknown concentration, rates per nM stand for their products with it."""
        return self.concentration or 1.0

    @abc.abstractmethod
    def guesses(self, motor: Motor) -> dict[str, float]:
        """A start for everything that can be fitted. Names that are no motor's rates are optics."""

    @abc.abstractmethod
    def signals(self, motor: Motor, optics: dict[str, Any], guesses: dict[str, float]) -> dict[str, Array]:
        """For each curve, a flat array that its `design` turns into values, before scale and background."""

    def default_rates(self, motor: Motor) -> list[str]:
        return list(self.rates)

    @property
    def factors(self) -> dict[str, str]:
        """The names of its decoration's factors, such as "tau.speed", by the rate that each scales."""
        return {rate: f"{self.decoration}.{rate}" for rate in FACTORS if self.decoration}

    def starts(self, motor: Motor) -> dict[str, float]:
        """The `guesses`, with those that all kinds share."""
        own = self.guesses(motor)
        return own | {"facilitated": own["detachment"]} | dict.fromkeys(self.factors.values(), 1.0)

    def decorated(self, motor: Motor, values: dict[str, Any]) -> Motor:
        """The motor on these filaments, by those of their factors that are among the `values`."""
        factors = {rate: values[name] for rate, name in self.factors.items() if name in values}
        present(motor, *factors)
        return motor.replace(**{rate: factor * getattr(motor, rate) for rate, factor in factors.items()})

    def held(self) -> list[str]:
        """The optics that were given, and so are not fitted unasked."""
        return []

    def refined(self, fitted: Fitted) -> dict[str, Observation]:
        """The observations, given a prediction that nearly fits them."""
        return self.observed

    def shown(self, x: np.ndarray) -> np.ndarray:
        """Positions as the table has them."""
        return x

    def curves(self, fitted: Fitted) -> Iterator[Curve]:
        for label, seen in fitted.observed.items():
            columns = self.shown(seen.x), seen.values, seen.errors, fitted.predictions[label]
            yield Curve(self.name, label, self.x_label, *columns)

    def remarks(self, motor: Motor) -> list[str]:
        """On the motor that was found."""
        return []

    def content(self) -> str:
        return ", ".join(f"{label} at {len(seen.x)} points" for label, seen in self.observed.items())

    def __repr__(self) -> str:
        return "\n".join(
            [f"Measurements({self.kind} from {self.name}: {self.content()})", *self.origin, *self.notes]
        )


def is_rate(name: str) -> bool:
    """Whether a parameter is the motor's or a decoration's, and not the microscope's."""
    return name in Motor.units or "." in name


def typical(values: np.ndarray) -> float:
    sizes = np.abs(values[values != 0])
    return float(np.median(sizes)) if len(sizes) else 1.0


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Motility(Experiment):
    concentrations: np.ndarray
    length: float | None = None

    kind = "motility"
    x_label = "concentration (nM)"
    rates = ("speed", "attachment", "detachment")
    labels: ClassVar = {
        "speed": "speed (µm/s)",
        "run_length": "run length (µm)",
        "dwell_time": "dwell time (s)",
    }

    def guesses(self, motor: Motor) -> dict[str, float]:
        usual = {
            k: typical(self.observed[label].values)
            for k, label in self.labels.items()
            if label in self.observed
        }
        speed = usual.get("speed", 0.5)
        detachment = 1 / usual.get("dwell_time", usual.get("run_length", 1.0) / speed)
        return {
            "speed": speed,
            "attachment": detachment / typical(self.concentrations),
            "detachment": detachment,
        }

    def signals(self, motor: Motor, optics: dict[str, Any], guesses: dict[str, float]) -> dict[str, Array]:
        found = observables.motility(motor, self.concentrations, length=self.length, volume=self.volume)
        return {label: getattr(found, name) for name, label in self.labels.items() if label in self.observed}


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Jam(Experiment):
    lengths: np.ndarray
    concentrations: np.ndarray | None  # a column, in place of one for the table

    kind = "jam"
    x_label = "filament length (µm)"
    rates = ("attachment", "detachment", "end")
    label: ClassVar = "jam length (µm)"

    def _nanomolar(self) -> Any:
        return self.nanomolar if self.concentrations is None else self.concentrations

    def guesses(self, motor: Motor) -> dict[str, float]:
        hop, passage, amount = (
            float(hop_rate(motor)),
            motor.speed / typical(self.lengths),
            typical(np.ravel(self._nanomolar())),
        )
        guesses = {"attachment": 0.1 * passage / amount, "detachment": 0.3 * passage, "end": 0.02 * hop}
        return guesses | {"entry": 0.01 * hop / amount}

    def signals(self, motor: Motor, optics: dict[str, Any], guesses: dict[str, float]) -> dict[str, Array]:
        return {
            self.label: observables.jam_length(motor, self._nanomolar(), self.lengths, volume=self.volume)
        }


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Intensities(Experiment):
    """Intensity along filaments. Inside, x rises toward the minus end: it is `sign` times the table's."""

    places: np.ndarray
    length: float
    sign: int
    blur: float | None

    x_label = "position (µm)"

    def held(self) -> list[str]:
        return ["blur"] * (self.blur is not None)

    def shown(self, x: np.ndarray) -> np.ndarray:
        return x * self.sign

    def from_minus_end(self, optics: dict[str, Any]) -> Array:
        return self.length - (jnp.asarray(self.places) - self.sign * optics["plus_end"])


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Profile(Intensities):
    several: traces.Traces | None

    kind = "profile"
    rates = ("entry", "attachment", "end")

    def default_rates(self, motor: Motor) -> list[str]:
        return [*self.rates, *["detachment"] * (motor.detachment is None)]

    def guesses(self, motor: Motor) -> dict[str, float]:
        x, mean = self.observed["intensity"].x, self.observed["intensity"].values
        hop, sites = float(hop_rate(motor)), _filament.site_count(motor, self.length, None)
        spacing, peak = float(np.median(np.diff(x))) or self.length / 100, traces.first_peak(x, mean)
        return {
            "entry": 0.03 * hop / self.nanomolar,
            "attachment": 0.05 * hop / sites / self.nanomolar,
            "end": 0.05 * hop,
            "detachment": 0.3 * hop / sites,
            "scale": 2 * float(np.ptp(mean)),
            "background": float(mean.min()),
            "plus_end": self.sign * ((x[np.argmax(mean)] if peak is None else peak) - spacing),
            "blur": self.blur or spacing,
        }

    def signals(self, motor: Motor, optics: dict[str, Any], guesses: dict[str, float]) -> dict[str, Array]:
        given = self.from_minus_end(optics), self.nanomolar, self.length
        return {"intensity": observables.intensity(motor, *given, blur=optics["blur"], volume=self.volume)}

    def refined(self, fitted: Fitted) -> dict[str, Observation]:
        if self.several is None:
            return self.observed
        return {"intensity": self.several.refined(fitted.signals["intensity"], fitted.slopes["intensity"])}
