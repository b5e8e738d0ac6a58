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
    as_float,
    check_range,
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
from jaxnet._types import Numbers, Numeric, Options, Values

DIMER = 0.008  # µm, the step along a microtubule
MOST_SIZE = 16  # sites. The lattice looks at twice as many for each move
_PER_NANOMOLAR = 0.602214076  # molecules in a µm³
BEYOND_LAWS = {"direction": 1, "pause": 0, "resume": None, "sidestep": 0, "dodge": 0}
"""What the segment laws lack, with the value at which each changes nothing."""


def _direction(given: float | None) -> int | None:
    if given is not None and (is_traced(given) or np.ndim(given) or given not in (1, -1)):
        raise ValueError(f"`direction` is 1 toward the plus end, or -1 toward the minus end; got {given!r}.")
    return None if given is None else int(given)


class Motor(eqx.Module):
    """A motor's rates, in µm, seconds and nM. Leave out what is not known.

    Each is a number or an array, and can be differentiated. A missing rate that is needed raises an error.

    Args:
        speed: Of a lone motor while it walks, in µm/s.
        step: The length of a site, in µm. Without it, times and currents stay in units of p, with a warning.
        attachment: The rate of landing on one empty site, per nM and second.
        detachment: The rate at which a motor lets go, per second.
        backstep: The ratio q/p of backward to forward steps. `speed` is then the net speed.
        entry: The rate of loading at a free minus end, per nM and second. Without it, none load there.
        end: The rate of leaving a free plus end, per second. Without it, tips do not release the motor.
        size: The sites that it covers, from 1 to 16. Theory takes any size, and the lattice whole ones.
        facilitated: The further rate of detaching while it is blocked, per second.
        direction: 1, or −1 for a motor that finds the network reversed, with its ends, crossings and
            decorations. That one loads at plus ends, and `end` acts at minus ends.
        pause: The rate of stopping, per second. A motor lands walking, and while paused it only resumes or
            detaches.
        resume: The rate of going on, per second.
        sidestep: The rate of trying the same place on a neighbouring lane, per second, half to each side.
        dodge: The further rate of that while its next step is blocked. Without either, motors that meet head
            on stay until one detaches.

    >>> kinesin = jn.Motor(speed=0.8, step=0.008, attachment=0.004, detachment=0.8)
    >>> kinesin.speed / kinesin.detachment  # its run length, in µm
    1.0
    """

    speed: Any = None
    step: Any = None
    attachment: Any = None
    detachment: Any = None
    backstep: Any = None
    entry: Numeric | None = None
    end: Any = None
    _sources: tuple[tuple[str, str], ...] = eqx.field(static=True, default=(), repr=False)
    size: Any = eqx.field(default=None, kw_only=True)
    facilitated: Numeric | None = eqx.field(default=None, kw_only=True)
    direction: Any = eqx.field(default=None, kw_only=True, static=True, converter=_direction)
    pause: Any = eqx.field(default=None, kw_only=True)
    resume: Any = eqx.field(default=None, kw_only=True)
    sidestep: Numeric | None = eqx.field(default=None, kw_only=True)
    dodge: Numeric | None = eqx.field(default=None, kw_only=True)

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
        check_rates(self, *known_rates(self), defer=True)

    @classmethod
    def preset(cls, name: str) -> "Motor":
        """Published rates. The motor's `sources` say where each is from, or that it is assumed.

        * "kip3" has `speed`, `step`, `attachment` and `detachment`.
        * "kip2" also has `end`. It mixes a speed measured in vivo with rates measured in vitro, so it is no
          one real motor.
        * "kif5b" is a kinesin-1 that runs as it is, with `end` and `size` (Tan et al. 2023,
          doi:10.7554/eLife.86776). Their 26.87 landings per µm, s and µM are taken as spread over 13
          protofilaments with a site every 8 nm, so a filament is one protofilament until it is given `lanes`.
          It is assumed to walk off the plus end without a pause.
        * "kinesin-3" is KIF1A, and "ddb" is dynein–dynactin–BicD2, which has a `direction` and pauses
          (Gicking et al. 2022, doi:10.7554/eLife.82228). Their step, size and `attachment` are assumed to be
          those of "kif5b", so read their concentration as a rate of landing.
        * "kinesin-1" lacks `attachment` and `end`. Its `backstep` is the middle of the published range, 0.02
          to 0.1.

        Args:
            name: One of those.

        >>> jn.Motor.preset("ddb").direction
        -1
        """
        found = {k.replace("-", ""): v for k, v in PRESETS.items()}.get(str(name).lower().replace("-", ""))
        if found is None:
            raise ValueError(f"There is no preset {name!r}. Choose from {', '.join(PRESETS)}.")
        sources = tuple((rate, source) for rate, (_, source) in found.items())
        return cls(**{rate: value for rate, (value, _) in found.items()}, _sources=sources)

    @property
    def sources(self) -> dict[str, str]:
        """Where each of a preset's rates is from."""
        return dict(self._sources)

    def replace(self, **rates: Any) -> "Motor":
        """A copy with other rates. Works under `jit` and `grad`.

        Args:
            **rates: Any of those of `Motor`, in its units. None takes one away. `exit` stands for `end`.

        >>> jn.Motor.preset("kip3").replace(end=2.0).end
        2.0
        """
        if "exit" in rates and "end" not in rates:  # as `net.opened` calls it
            rates["end"] = rates.pop("exit")
        for name in rates.keys() - self.units.keys():
            raise ValueError(f"A motor has no rate `{name}`. It has: {', '.join(self.units)}.")
        sources = tuple(pair for pair in self._sources if pair[0] not in rates)
        return dataclasses.replace(self, **rates, _sources=sources)

    def at(
        self,
        concentration: Numbers | str,
        *,
        unit: Numeric | str | None = None,
        volume: Numeric | None = None,
    ) -> "Bath":
        """These motors at a concentration. The result stands wherever a model does.

        Times are then in seconds, and currents in motors per second. All the motor's rates are used: `entry`
        and `end` act at the free ends to which `net.opened` gave none.

        Args:
            concentration: In nM, as a number or an array; or text, such as "500pM".
            unit: The size in µm of the network's unit of length, or text such as "133nm". By default it is
                `net.unit`, or else 1 µm.
            volume: In µm³, for a finite pool of 0.602214 × concentration × volume motors. The concentration
                then counts bound motors too, and results have the `free_concentration` that is left.

        >>> net = jn.Network.from_filaments([[(0, 0), (5, 0)]])
        >>> kip3 = jn.Motor.preset("kip3").replace(end=2.0)
        >>> state = jn.solve(net, kip3.at(1.0))
        >>> state.time_unit, round(float(state.density), 2)
        ('s', 0.15)
        """
        given: Options = {"concentration": concentration, "length": unit}
        amount, size = (_units.quantity(v, k, k) if isinstance(v, str) else v for k, v in given.items())
        return Bath(self, amount, size, volume=volume)

    @guarded
    def model(self, concentration: Numeric, length: Numeric, *, backsteps: bool = False) -> TASEPLK:
        """TASEP-LK with this motor's rates, but neither its ends nor its units. Prefer `at`.

        With K = attachment·concentration/detachment, the density is K/(K + 1), and Ω =
        (attachment·concentration + detachment)·length/(2·speed).

        Args:
            concentration: In nM.
            length: Of a mean segment, in µm.
            backsteps: Whether q is the motor's `backstep`. Time then counts forward steps, which come at p =
                speed/(step·(1 − q)). Otherwise backward steps enter only through the net speed.

        >>> round(float(jn.Motor.preset("kip3").model(1.0, 2.0).density), 4)
        0.4125
        """
        check_rates(self, *["backstep"] * backsteps)
        _refuse_crowding(self, "TASEP-LK")
        motor = self if backsteps else self.replace(backstep=None)
        density, q, omega = on_filament(motor, concentration, length)[0][:3]
        return TASEPLK(*map(jnp.asarray, (density, omega, *[q] * backsteps)))

    @guarded
    def processive_model(self, density: Numeric | None = None) -> PASEP:
        """PASEP with this motor's backstep ratio, neglecting detachment.

        Args:
            density: As for `PASEP`.

        >>> float(jn.Motor(backstep=0.05).processive_model(0.3).q)
        0.05
        """
        _refuse_crowding(self, "PASEP")
        return PASEP(density, *needed_rates(self, "backstep"))


class Bath(eqx.Module):
    """What `Motor.at` gives. Unless it is `in_seconds`, time is in 1/p, as in a command's bare number."""

    motor: Motor
    concentration: Any
    unit: Numeric | None = None
    in_seconds: bool = eqx.field(static=True, default=True, repr=False)
    volume: Any = None

    def __check_init__(self) -> None:
        check_range("concentration", self.concentration, defer=True)
        check_range("unit", 1 if self.unit is None else self.unit, positive=True, defer=True)
        if self.volume is not None:
            check_range("volume", self.volume, positive=True, defer=True)

    @property
    def pool(self) -> Numeric:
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

    def rates(self, length: Numeric) -> tuple[Rates, Numeric | None, Numeric | None]:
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
            size, shed = (on_host(neutral) if v is None else v for v, neutral in _crowding(motor))
            rates = rates._replace(size=size, shed=shed * length / motor.speed * forward)
        return rates, alpha, beta


def _crowding(motor: Motor) -> tuple[tuple[Numeric | None, float], ...]:
    return (motor.size, 1.0), (motor.facilitated, 0.0)


def is_crowding(motor: Motor) -> bool:
    """Whether it may be larger than a site, or let go when blocked."""
    return any(
        is_traced(v) or (v is not None and np.any(np.asarray(v) != neutral))
        for v, neutral in _crowding(motor)
    )


def shorter_than_a_motor(sites: Values, size: Values) -> Fault:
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


def known_rates(motor: Motor) -> dict[str, Numeric]:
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


def check_rates(motor: Motor, *names: str, defer: bool = False) -> None:
    present(motor, *names)
    for name in names:
        low, high, positive = _limits(name)
        check_range(name, getattr(motor, name), low, high, positive=positive, defer=defer)


def needed_rates(motor: Motor, *names: str) -> list[Array]:
    check_rates(motor, *names)
    return [as_float(name, getattr(motor, name)) for name in names]


def hop_rate(motor: Motor) -> Numeric:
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


def on_filament(
    motor: Motor, concentration: Numeric, length: Numeric
) -> tuple[Rates, Numeric | None, Numeric | None]:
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
