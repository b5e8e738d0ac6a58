"""Motors in laboratory units: µm, seconds and nM."""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet import _units
from jaxnet._checks import (
    Fault,
    Numbers,
    guarded,
    in_range,
    is_traced,
    on_host,
    outside,
    range_fault,
    require,
    warn,
)
from jaxnet._models.exclusion import MOST_BACKSTEP, PASEP, TASEPLK
from jaxnet._models.presets import PRESETS
from jaxnet._models.rates import Rates

DIMER = 0.008  # µm, the step along a microtubule
MOST_SIZE = 16  # sites. The lattice looks at twice as many for each move
_PER_NANOMOLAR = 0.602214076  # molecules in a µm³
BEYOND_LAWS = {"direction": 1, "pause": 0, "resume": None, "sidestep": 0, "dodge": 0}
"""What the segment laws lack, with the value at which each changes nothing."""


def _direction(given: Any) -> int | None:
    if given is not None and (is_traced(given) or np.ndim(given) or given not in (1, -1)):
        raise ValueError(f"`direction` is 1 toward the plus end, or -1 toward the minus end; got {given!r}.")
    return None if given is None else int(given)


class Motor(eqx.Module):
    """A motor's rates, in the units of `Motor.units`. Leave out what is not known.

    `speed` is that of a lone motor. `attachment` is per site and `detachment` per motor. `backstep` is
    the ratio q/p. `entry` loads the minus end, and `end` is the rate of leaving the plus end. A motor covers
    `size` sites, and while it is blocked it detaches at the further rate `facilitated`.

    With `direction=-1` it walks toward the minus end, loads at plus ends, and leaves at minus ends. It stops
    at the rate `pause` and goes on at `resume`; `speed` is that while it walks. It tries a neighbouring lane
    at the rate `sidestep`, and while it is blocked further at `dodge`.
    """

    speed: Any = None
    step: Any = None
    attachment: Any = None
    detachment: Any = None
    backstep: Any = None
    entry: Any = None
    end: Any = None
    _sources: tuple[tuple[str, str], ...] = eqx.field(static=True, default=(), repr=False)
    size: Any = eqx.field(default=None, kw_only=True)
    facilitated: Any = eqx.field(default=None, kw_only=True)
    direction: Any = eqx.field(default=None, kw_only=True, static=True, converter=_direction)
    pause: Any = eqx.field(default=None, kw_only=True)
    resume: Any = eqx.field(default=None, kw_only=True)
    sidestep: Any = eqx.field(default=None, kw_only=True)
    dodge: Any = eqx.field(default=None, kw_only=True)

    units: ClassVar[dict[str, str]] = {
        "speed": "µm/s",
        "step": "µm",
        "attachment": "1/(nM s)",
        "detachment": "1/s",
        "backstep": "",
        "entry": "1/(nM s)",
        "end": "1/s",
        "size": "sites",
        "facilitated": "1/s",
        "direction": "",
        "pause": "1/s",
        "resume": "1/s",
        "sidestep": "1/s",
        "dodge": "1/s",
    }

    def __check_init__(self) -> None:
        needed_rates(self, *known_rates(self), defer=True)

    @classmethod
    def preset(cls, name: str) -> "Motor":
        """Published rates for "kip3", "kip2", "kif5b", "kinesin-1", "kinesin-3" or "ddb", which is dynein.

        `sources` says where each rate is from, or that it is assumed.
        "kif5b" is a kinesin-1 with all the rates that a network needs. "kinesin-1" lacks an `attachment`.
        "kip2" mixes a speed measured in vivo with rates measured in vitro, so it is no one real motor.
        """
        found = {k.replace("-", ""): v for k, v in PRESETS.items()}.get(str(name).lower().replace("-", ""))
        if found is None:
            raise ValueError(f"There is no preset {name!r}. Choose from {', '.join(PRESETS)}.")
        sources = tuple((rate, source) for rate, (_, source) in found.items())
        return cls(**{rate: value for rate, (value, _) in found.items()}, _sources=sources)

    @property
    def sources(self) -> dict[str, str]:
        return dict(self._sources)

    def replace(self, **rates: Numbers) -> "Motor":
        """A copy with these rates set. Works under `jit` and `grad`."""
        if "exit" in rates and "end" not in rates:  # as `net.opened` calls it
            rates["end"] = rates.pop("exit")
        for name in rates.keys() - self.units.keys():
            raise ValueError(f"A motor has no rate `{name}`. It has: {', '.join(self.units)}.")
        sources = tuple(pair for pair in self._sources if pair[0] not in rates)
        return dataclasses.replace(self, **rates, _sources=sources)

    def at(self, concentration: Numbers, *, unit: Numbers = None, volume: Numbers = None) -> "Bath":
        """These motors at `concentration` nM. This stands wherever a model does.

        Times are then in seconds, and currents in motors per second. All the motor's rates are used: `entry`
        and `end` act at the free ends to which `net.opened` gave none. `unit` is the size in µm of the
        network's unit of length: by default `net.unit`, or else 1 µm. Both may be text, as in "500pM".

        With a `volume` in µm³, the concentration counts bound motors too, and results have the
        `free_concentration` that is left.
        """
        given = {"concentration": concentration, "length": unit}
        amount, size = (_units.quantity(v, k, k) if isinstance(v, str) else v for k, v in given.items())
        return Bath(self, amount, size, volume=volume)

    @guarded
    def model(self, concentration: Numbers, length: Numbers, *, backsteps: bool = False) -> TASEPLK:
        """TASEP-LK at `concentration` nM, on segments of mean `length` µm. Prefer `at`, which keeps units.

        With K = attachment·concentration/detachment, the density is K/(K + 1), and
        Ω = (attachment·concentration + detachment)·length/(2·speed). Backward steps enter only through
        that net speed, unless `backsteps` is true. Then q is the motor's `backstep`, and time counts forward
        steps, which come at p = speed/(step·(1 − q)).

        >>> round(float(Motor.preset("kip3").model(1.0, 2.0).density), 4)
        0.4125
        """
        needed_rates(self, *["backstep"] * backsteps)
        _refuse_crowding(self, "TASEP-LK")
        motor = self if backsteps else self.replace(backstep=None)
        density, q, omega = on_filament(motor, concentration, length)[0][:3]
        return TASEPLK(*map(jnp.asarray, (density, omega, *[q] * backsteps)))

    @guarded
    def processive_model(self, density: Numbers = None) -> PASEP:
        """PASEP with this motor's backstep ratio, neglecting detachment."""
        _refuse_crowding(self, "PASEP")
        return PASEP(density, *needed_rates(self, "backstep"))


class Bath(eqx.Module):
    """What `Motor.at` gives. Unless it is `in_seconds`, time is in 1/p, as in a command's bare number."""

    motor: Motor
    concentration: Any
    unit: Any = None
    in_seconds: bool = eqx.field(static=True, default=True, repr=False)
    volume: Any = None

    def __check_init__(self) -> None:
        in_range("concentration", self.concentration, defer=True)
        in_range("unit", 1 if self.unit is None else self.unit, positive=True, defer=True)
        if self.volume is not None:
            in_range("volume", self.volume, positive=True, defer=True)

    @property
    def pool(self) -> Any:
        """The number of motors in the volume."""
        return _PER_NANOMOLAR * self.concentration * self.volume

    def faults(self) -> Iterator[Fault]:
        for name, value in known_rates(self.motor).items():
            yield range_fault(name, value, *_limits(name))
        yield range_fault("concentration", self.concentration)
        yield range_fault("unit", 1 if self.unit is None else self.unit, positive=True)
        if self.volume is not None:
            yield (
                outside(self.pool, 1, np.inf).any(),
                f"The pool has less than one motor: 1 nM is {_PER_NANOMOLAR:.3f} in each µm³. Raise "
                "`volume` or `concentration`.",
            )

    def rates(self, length: Numbers) -> tuple[Rates, Any, Any]:
        """On segments of this mean length in µm, in units of p: with α at a minus end and β at a plus end."""
        refuse_beyond_laws(self.motor)
        motor, has_ends = self.motor, self.motor.entry is not None or self.motor.end is not None
        present(motor, "speed", "attachment", "detachment", *["step"] * has_ends)
        forward = 1 if motor.backstep is None else 1 - motor.backstep
        landing = motor.attachment * self.concentration
        total = landing + motor.detachment
        omega = total * length / (2 * motor.speed) * forward
        entry = None if motor.entry is None else motor.entry * self.concentration
        alpha, beta = (None if rate is None else rate / hop_rate(motor) for rate in (entry, motor.end))
        rates = Rates(landing / (total + (total == 0)), motor.backstep, omega)
        if is_crowding(motor):
            size, shed = (on_host(plain) if v is None else v for v, plain in _crowding(motor))
            rates = rates._replace(size=size, shed=shed * length / motor.speed * forward)
        return rates, alpha, beta


def _crowding(motor: Motor) -> tuple[tuple[Any, float], ...]:
    return (motor.size, 1.0), (motor.facilitated, 0.0)


def is_crowding(motor: Motor) -> bool:
    """Whether it may be larger than a site, or let go when blocked."""
    return any(
        is_traced(v) or (v is not None and np.any(np.asarray(v) != plain)) for v, plain in _crowding(motor)
    )


def shorter_than_a_motor(sites: Any, size: Any) -> Fault:
    """For a filament of so many sites, before they are rounded."""
    message = "A filament is shorter than one motor, which covers `size` steps."
    return sites < size - 0.5, f"{message} Check the unit of length, or remove that filament."


def _refuse_crowding(motor: Motor, model: str) -> None:
    refuse_beyond_laws(motor)
    if is_crowding(motor):
        raise ValueError(f"{model} has no `size` or `facilitated`. Use motor.at(...) in its place.")


def beyond_laws(motor: Motor) -> list[str]:
    """The names of those that it has. A `resume` does nothing of itself."""
    given = {name: getattr(motor, name) for name, idle in BEYOND_LAWS.items() if idle is not None}
    return [
        f"`{name}`"
        for name, value in given.items()
        if value is not None and (is_traced(value) or np.any(np.asarray(value) != BEYOND_LAWS[name]))
    ]


def no_theory(features: list[str]) -> ValueError:
    return ValueError(
        f"The segment laws do not have {' or '.join(features)}. Use `solve`, `evolve` or "
        "`simulate`, or leave that out."
    )


def refuse_beyond_laws(motor: Motor) -> None:
    if features := beyond_laws(motor):
        raise no_theory(features)
    if motor.resume is not None and motor.pause is None:
        warn("The motor has a `resume` but no `pause`, so that changes nothing.")


def known_rates(motor: Motor) -> dict[str, Any]:
    return {name: value for name in motor.units if (value := getattr(motor, name)) is not None}


def _limits(name: str) -> tuple[float, float, bool]:
    if name in ("size", "direction"):
        return (1, MOST_SIZE, False) if name == "size" else (-1, 1, False)
    return 0, MOST_BACKSTEP if name == "backstep" else np.inf, name in ("speed", "step")


def present(motor: Motor, *names: str) -> None:
    if missing := [name for name in names if getattr(motor, name) is None]:
        wanted = " and ".join(f"`{name}` ({motor.units[name] or 'a ratio'})" for name in missing)
        raise ValueError(
            f"This needs the motor's {wanted}, and no source gives it. Set it with "
            f"motor.replace({missing[0]}=...), or --set {missing[0]}=VALUE."
        )


def needed_rates(motor: Motor, *names: str, defer: bool = False) -> list[Array]:
    present(motor, *names)
    limits = {name: _limits(name) for name in names}
    return [in_range(k, getattr(motor, k), *v[:2], positive=v[2], defer=defer) for k, v in limits.items()]


def hop_rate(motor: Motor) -> Any:
    """p, the forward steps per second."""
    present(motor, "speed", "step")
    return motor.speed / motor.step / (1 if motor.backstep is None else 1 - motor.backstep)


def steady(motor: Motor) -> Motor:
    """One without pauses, that alone goes as far and leaves a tip as often. It lands walking."""
    if motor.pause is None:
        return motor
    present(motor, "resume", "detachment")
    walking = 1 - motor.pause / (motor.pause + motor.resume + motor.detachment)
    end = None if motor.end is None else walking * motor.end
    return motor.replace(speed=walking * motor.speed, end=end, pause=None, resume=None)


def checked(bath: Bath) -> Bath:
    """With arrays for its numbers and lists."""
    bath = jax.tree.map(on_host, bath, is_leaf=lambda part: isinstance(part, list | tuple))
    for fault in bath.faults():
        require(*fault)
    return bath


def on_filament(motor: Motor, concentration: Numbers, length: Numbers) -> tuple[Rates, Any, Any]:
    """`Bath.rates`, checked. The ends are None for a motor without a step."""
    motor = motor if motor.step is not None else motor.replace(entry=None, end=None)
    return checked(motor.at(concentration)).rates(in_range("length", length, positive=True))


def mixed_conditions(motor: Motor) -> str | None:
    """A caution, if some of the motor's published rates are from cells and others are not."""
    vivo, vitro = ([k for k, v in motor.sources.items() if where in v] for where in ("in vivo", "in vitro"))
    if not (vivo and vitro):
        return None
    return (
        f"This preset mixes {', '.join(vivo)} measured in vivo with {', '.join(vitro)} measured in vitro. "
        "Set or fit the rates for your own conditions."
    )
