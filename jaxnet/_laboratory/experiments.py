"""The kinds of measurement. Each has its data, a prediction for them, and guesses to start a fit from."""

import abc
import dataclasses
from collections.abc import Iterator, Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet import _filament, observables
from jaxnet._laboratory import mixed, traces
from jaxnet._laboratory.mixed import DOUBT, FITTED
from jaxnet._laboratory.observation import Observation
from jaxnet._laboratory.result import Curve
from jaxnet._models.mixture import Obstacle
from jaxnet._models.motor import BEYOND_LAWS, Bath, Motor, beyond_laws, hop_rate, present
from jaxnet._motility import KindMotility
from jaxnet._network.wiring import FACTORS
from jaxnet._types import Numeric, Options


class Fitted(NamedTuple):
    """An experiment at one point of a fit: the motor on its filaments, the optics, and what they give."""

    motor: Motor
    optics: Options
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
    origin: tuple[str, ...] = ()  # the columns and units that were taken; and then all that was warned of
    findings: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    among: dict[str, Bath | Obstacle] = dataclasses.field(default_factory=dict)
    on_lattice: bool = False

    kind: ClassVar[str]
    x_label: ClassVar[str]
    rates: ClassVar[tuple[str, ...]]  # those fitted by default
    further: ClassVar[tuple[str, ...]] = ()  # that it can fit, among what the segment laws lack
    needs_step: ClassVar = False
    takes_mixtures: ClassVar = False
    is_picture: ClassVar = False  # which is slow to predict, and whose noise depends on the prediction

    @property
    def nanomolar(self) -> float:
        """At an unknown concentration, rates per nM stand for their products with it."""
        return self.concentration or 1.0

    @abc.abstractmethod
    def guesses(self, motor: Motor) -> dict[str, float]:
        """A start for everything that can be fitted. Names that are no motor's rates are optics."""

    @abc.abstractmethod
    def signals(
        self, motor: Motor, optics: dict[str, Numeric], guesses: dict[str, float]
    ) -> dict[str, Array]:
        """For each curve, a flat array that its `design` turns into values, before scale and background."""

    def default_rates(self, motor: Motor) -> list[str]:
        return list(self.rates)

    def suited(self, motor: Motor, free: Sequence[str]) -> "Experiment":
        """With those of its observations that such a fit can predict."""
        if lacking := [name for name in further_rates(motor, free) if name.strip("`") not in self.further]:
            raise ValueError(f"No fit of {self.kind} data has {' or '.join(lacking)}: leave that out.")
        if "resume" in free and "pause" not in free and not motor.pause:
            raise ValueError("`resume` means nothing without `pause`: add that to `free` (--free).")
        return self

    def beside(self, among: dict[str, Bath | Obstacle], on_lattice: bool) -> "Experiment":
        if (among or on_lattice) and not self.takes_mixtures:
            raise ValueError(
                f'`among` and engine="lattice" are for tables of motility and profiles, and {self.name} has '
                f"{self.kind}. Fit it apart."
            )
        if FITTED in among:
            raise ValueError(
                f"{FITTED!r} is the name of the motor that is fitted: choose another in `among`."
            )
        return dataclasses.replace(self, among=among, on_lattice=on_lattice)

    def is_mixed(self, motor: Motor, free: Sequence[str] = ()) -> bool:
        """Whether it needs the theory of mixed traffic."""
        return self.takes_mixtures and bool(self.among or further_rates(motor, free))

    @property
    def assumes_step(self) -> bool:
        """That of a kinesin, for a motor that has none."""
        return self.needs_step or self.on_lattice

    def simulated(
        self, motor: Motor, optics: dict[str, Numeric], key: Array, tries: float
    ) -> dict[str, Array]:
        """The `signals` by the exact process, in about so many tries of a motor."""
        raise NotImplementedError

    @property
    def factors(self) -> dict[str, str]:
        """The names of its decoration's factors, such as "tau.speed", by the rate that each scales."""
        return {rate: f"{self.decoration}.{rate}" for rate in FACTORS if self.decoration}

    def starts(self, motor: Motor) -> dict[str, float]:
        """The `guesses`, with those that all kinds share."""
        own = self.guesses(motor)
        stops = {"pause": own["detachment"], "resume": 3 * own["detachment"]} if self.takes_mixtures else {}
        return stops | own | {"facilitated": own["detachment"]} | dict.fromkeys(self.factors.values(), 1.0)

    def decorated(self, motor: Motor, values: dict[str, Numeric]) -> Motor:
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


def further_rates(motor: Motor, free: Sequence[str]) -> list[str]:
    """Those that the segment laws lack."""
    return list(dict.fromkeys([*beyond_laws(motor), *(f"`{name}`" for name in free if name in BEYOND_LAWS)]))


def is_rate(name: str) -> bool:
    """Whether a parameter is the motor's or a decoration's, and not the microscope's."""
    return name in Motor.units or "." in name


def typical(values: np.ndarray) -> float:
    sizes = np.abs(values[values != 0])
    return float(np.median(sizes)) if len(sizes) else 1.0


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class MotilityTable(Experiment):
    concentrations: np.ndarray
    length: float | None = None
    amounts: np.ndarray | None = None  # of the first kind that it is `among`
    amount_unit: str = ""

    kind = "motility"
    further = ("pause", "resume", "direction")
    takes_mixtures: ClassVar = True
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

    def signals(
        self, motor: Motor, optics: dict[str, Numeric], guesses: dict[str, float]
    ) -> dict[str, Array]:
        if self.is_mixed(motor):
            found, doubt = mixed.in_theory(self._setting(motor), self.concentrations, self.amounts)
            return self._labelled(found) | {DOUBT: doubt}
        return self._labelled(
            observables.motility(motor, self.concentrations, length=self.length, volume=self.volume)
        )

    def _setting(self, motor: Motor) -> mixed.Assay:
        return mixed.Assay(motor, self.among, self.length, self.volume)

    def _labelled(self, found: observables.Motility | KindMotility) -> dict[str, Array]:
        return {label: getattr(found, name) for name, label in self.labels.items() if label in self.observed}

    def simulated(
        self, motor: Motor, optics: dict[str, Numeric], key: Array, tries: float
    ) -> dict[str, Array]:
        return self._labelled(
            mixed.on_rings(self._setting(motor), self.concentrations, self.amounts, key, tries)
        )

    def beside(self, among: dict[str, Bath | Obstacle], on_lattice: bool) -> Experiment:
        first = next(iter(among.values()), None)
        if self.amounts is not None and not isinstance(first, Bath if self.amount_unit == "nM" else Obstacle):
            example = "motor.at(1.0)" if self.amount_unit == "nM" else "jn.Obstacle(density=1.0)"
            raise ValueError(
                f'{self.name} has amounts in {self.amount_unit}: say of what, by among={{"name": {example}}}.'
            )
        return super().beside(among, on_lattice)

    def default_rates(self, motor: Motor) -> list[str]:
        """Among obstacles, motors at one concentration tell nothing of their own landing."""
        alone = self.amounts is not None and not np.ptp(self.concentrations)
        return [name for name in self.rates if name != "attachment" or not alone]

    def curves(self, fitted: Fitted) -> Iterator[Curve]:
        x_label = self.x_label if self.amounts is None else f"amount ({self.amount_unit})"
        return (curve._replace(x_label=x_label) for curve in super().curves(fitted))


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Jam(Experiment):
    lengths: np.ndarray
    concentrations: np.ndarray | None  # a column, in place of one for the table

    kind = "jam"
    x_label = "filament length (µm)"
    rates = ("attachment", "detachment", "end")
    label: ClassVar = "jam length (µm)"

    def _nanomolar(self) -> float | np.ndarray:
        return self.nanomolar if self.concentrations is None else self.concentrations

    def guesses(self, motor: Motor) -> dict[str, float]:
        hop, passage, amount = (
            float(hop_rate(motor)),
            motor.speed / typical(self.lengths),
            typical(np.ravel(self._nanomolar())),
        )
        guesses = {"attachment": 0.1 * passage / amount, "detachment": 0.3 * passage, "end": 0.02 * hop}
        return guesses | {"entry": 0.01 * hop / amount}

    def signals(
        self, motor: Motor, optics: dict[str, Numeric], guesses: dict[str, float]
    ) -> dict[str, Array]:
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

    def from_minus_end(self, optics: dict[str, Numeric]) -> Array:
        return self.length - (jnp.asarray(self.places) - self.sign * optics["plus_end"])


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Profile(Intensities):
    several: traces.Traces | None

    kind = "profile"
    further = ("pause", "resume")
    takes_mixtures: ClassVar = True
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

    def signals(
        self, motor: Motor, optics: dict[str, Numeric], guesses: dict[str, float]
    ) -> dict[str, Array]:
        if self.is_mixed(motor):
            return mixed.profile(
                self._setting(motor), self.nanomolar, self.from_minus_end(optics), optics["blur"]
            )
        given = self.from_minus_end(optics), self.nanomolar, self.length
        return {"intensity": observables.intensity(motor, *given, blur=optics["blur"], volume=self.volume)}

    def _setting(self, motor: Motor) -> mixed.Assay:
        return mixed.Assay(motor, self.among, self.length, self.volume)

    def simulated(
        self, motor: Motor, optics: dict[str, Numeric], key: Array, tries: float
    ) -> dict[str, Array]:
        given = self.nanomolar, self.from_minus_end(optics), optics["blur"]
        return mixed.on_a_filament(self._setting(motor), *given, key, tries)

    def refined(self, fitted: Fitted) -> dict[str, Observation]:
        if self.several is None:
            return self.observed
        return {"intensity": self.several.refined(fitted.signals["intensity"], fitted.slopes["intensity"])}
