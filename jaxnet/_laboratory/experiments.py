"""The kinds of measurement. Each has its data, a prediction for them, and guesses to start a fit from."""

import abc
import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet import observables
from jaxnet._laboratory import traces
from jaxnet._laboratory.observation import Observation
from jaxnet._models.motor import Motor, hop_rate, present
from jaxnet._network.wiring import FACTORS

_SPEED_MARGIN = 16  # a kymograph's speed may be this many times the first guess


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

    def refined(
        self, signals: dict[str, np.ndarray], slopes: dict[str, np.ndarray]
    ) -> dict[str, Observation]:
        """The observations, given signals that nearly fit them."""
        return self.observed

    def shown(self, x: np.ndarray) -> np.ndarray:
        """Positions as the table has them."""
        return x

    def __repr__(self) -> str:
        curves = ", ".join(f"{label} at {len(seen.x)} points" for label, seen in self.observed.items())
        return "\n".join([f"Measurements({self.kind} from {self.name}: {curves})", *self.origin, *self.notes])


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
        return x * (self.sign if x.ndim == 1 else np.array([self.sign, 1]))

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
        hop, sites = float(hop_rate(motor)), observables.site_count(motor, self.length, None)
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

    def refined(
        self, signals: dict[str, np.ndarray], slopes: dict[str, np.ndarray]
    ) -> dict[str, Observation]:
        if self.several is None:
            return self.observed
        return {"intensity": self.several.refined(signals["intensity"], slopes["intensity"])}


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Kymograph(Intensities):
    """Of a filament that is empty at time 0. An observation's x has a column of places and one of times."""

    times: np.ndarray

    kind = "kymograph"
    rates = ("speed", "attachment", "detachment", "end")

    def guesses(self, motor: Motor) -> dict[str, float]:
        seen, duration = self.observed["intensity"], self.times[-1]
        speed = 3 * self.length / duration if motor.speed is None else motor.speed
        hop, spacing = float(hop_rate(motor.replace(speed=speed))), float(np.median(np.diff(self.places)))
        bright = seen.values > seen.values.min() + np.ptp(seen.values) / 2
        return {
            "speed": speed,
            "attachment": 0.3 / duration / self.nanomolar,
            "detachment": 1 / duration,
            "end": 0.05 * hop,
            "entry": 0.01 * hop / self.nanomolar,
            "scale": float(np.ptp(seen.values)),
            "background": float(np.quantile(seen.values, 0.05)),
            "plus_end": self.sign * seen.x[bright, 0].min(),
            "blur": self.blur or spacing,
        }

    def signals(self, motor: Motor, optics: dict[str, Any], guesses: dict[str, float]) -> dict[str, Array]:
        most = int(_SPEED_MARGIN * hop_rate(motor.replace(speed=guesses["speed"])) * self.times[-1])
        how = {"blur": optics["blur"], "max_steps": most + len(self.times), "volume": self.volume}
        given = self.from_minus_end(optics), self.times, self.nanomolar, self.length
        return {"intensity": observables.kymograph(motor, *given, **how).ravel()}
