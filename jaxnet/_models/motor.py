"""Motors in laboratory units: µm, seconds and nM."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnet._checks import Numbers, guarded, in_range, is_traced, whole_number
from jaxnet._models.langmuir import MOST_BACKSTEP, TASEPLK
from jaxnet._models.pasep import PASEP

_MAX_SITES = 100_000


class Motor(eqx.Module):
    """A motor's rates, in the units of `Motor.units`. Leave out what is not known.

    `speed` is that of a lone motor. `attachment` is per site and `detachment` per motor. `backstep` is
    the ratio q/p. `entry` loads the minus end, and `end` is the rate of leaving the plus end.
    """

    speed: Any = None
    step: Any = None
    attachment: Any = None
    detachment: Any = None
    backstep: Any = None
    entry: Any = None
    end: Any = None
    _sources: tuple[tuple[str, str], ...] = eqx.field(static=True, default=(), repr=False)

    units: ClassVar[dict[str, str]] = {
        "speed": "µm/s",
        "step": "µm",
        "attachment": "1/(nM s)",
        "detachment": "1/s",
        "backstep": "",
        "entry": "1/(nM s)",
        "end": "1/s",
    }

    def __check_init__(self) -> None:
        needed_rates(self, *known_rates(self), defer=True)

    @classmethod
    def preset(cls, name: str) -> "Motor":
        """Published rates for "kip3", "kip2" or "kinesin-1". `sources` says where each is from.

        "kip2" mixes a speed measured in vivo with rates measured in vitro, so it is no one real motor.
        """
        found = {k.replace("-", ""): v for k, v in _PRESETS.items()}.get(str(name).lower().replace("-", ""))
        if found is None:
            raise ValueError(f"There is no preset {name!r}. Choose from {', '.join(_PRESETS)}.")
        sources = tuple((rate, source) for rate, (_, source) in found.items())
        return cls(**{rate: value for rate, (value, _) in found.items()}, _sources=sources)

    @property
    def sources(self) -> dict[str, str]:
        return dict(self._sources)

    def replace(self, **rates: Numbers) -> "Motor":
        """A copy with these rates set. Works under `jit` and `grad`."""
        for name in rates.keys() - self.units.keys():
            raise ValueError(f"A motor has no rate `{name}`. It has: {', '.join(self.units)}.")
        sources = tuple(pair for pair in self._sources if pair[0] not in rates)
        return dataclasses.replace(self, **rates, _sources=sources)

    @guarded
    def model(self, concentration: Numbers, length: Numbers, *, backsteps: bool = False) -> TASEPLK:
        """TASEP-LK at `concentration` nM, on segments of mean `length` µm.

        With K = attachment·concentration/detachment, the density is K/(K + 1), and
        Ω = (attachment·concentration + detachment)·length/(2·speed). Backward steps enter only through
        that net speed, unless `backsteps` is true. Then q is the motor's `backstep`, and time counts forward
        steps, which come at p = speed/(step·(1 − q)).

        >>> round(float(Motor.preset("kip3").model(1.0, 2.0).density), 4)
        0.4125
        """
        density, omega = langmuir_rates(self, concentration, length)
        if not backsteps:
            return TASEPLK(density, omega)
        (q,) = needed_rates(self, "backstep")
        return TASEPLK(density, omega * (1 - q), q)

    @guarded
    def processive_model(self, density: Numbers = None) -> PASEP:
        """PASEP with this motor's backstep ratio, neglecting detachment."""
        return PASEP(density, *needed_rates(self, "backstep"))


def known_rates(motor: Motor) -> dict[str, Any]:
    return {name: value for name in motor.units if (value := getattr(motor, name)) is not None}


def needed_rates(motor: Motor, *names: str, defer: bool = False) -> list[Array]:
    if missing := [name for name in names if getattr(motor, name) is None]:
        wanted = " and ".join(f"`{name}` ({motor.units[name] or 'a ratio'})" for name in missing)
        raise ValueError(
            f"This needs the motor's {wanted}, and no source gives it. Set it with "
            f"motor.replace({missing[0]}=...), or --set {missing[0]}=VALUE."
        )
    return [
        in_range(
            name,
            getattr(motor, name),
            high=MOST_BACKSTEP if name == "backstep" else np.inf,
            positive=name in ("speed", "step"),
            defer=defer,
        )
        for name in names
    ]


def hop_rate(motor: Motor) -> Array:
    """The net number of steps per second."""
    speed, step = needed_rates(motor, "speed", "step")
    return speed / step


def langmuir_rates(motor: Motor, concentration: Numbers, length: Numbers) -> tuple[Array, Array]:
    """The Langmuir density, and Ω on a filament of this length."""
    speed, attachment, detachment = needed_rates(motor, "speed", "attachment", "detachment")
    landing, length = (
        attachment * in_range("concentration", concentration),
        in_range("length", length, positive=True),
    )
    total = landing + detachment
    return landing / jnp.where(total > 0, total, 1), total * length / (2 * speed)


def site_count(motor: Motor, length: Numbers, sites: int | None) -> int:
    needed_rates(motor, "step")
    if sites is None and is_traced((length, motor.step)):
        raise ValueError(
            "Give `sites`, the number of sites on the filament, when its length or step is traced."
        )
    if sites is None:
        in_range("length", length, positive=True)
        sites = max(round(float(length) / float(motor.step)), 1)
    return whole_number("sites (length / step)", sites, 1, _MAX_SITES)


def end_rates(motor: Motor, concentration: Numbers) -> tuple[Any, Any]:
    """α at a free minus end and β at a free plus end, in units of p; or None for a missing rate."""
    alpha = beta = None
    if motor.entry is not None:
        alpha = needed_rates(motor, "entry")[0] * in_range("concentration", concentration) / hop_rate(motor)
    if motor.end is not None:
        beta = needed_rates(motor, "end")[0] / hop_rate(motor)
    return alpha, beta


def mixed_conditions(motor: Motor) -> str | None:
    """A caution, if some of the motor's published rates are from cells and others are not."""
    vivo, vitro = ([k for k, v in motor.sources.items() if where in v] for where in ("in vivo", "in vitro"))
    if not (vivo and vitro):
        return None
    return (
        f"This preset mixes {', '.join(vivo)} measured in vivo with {', '.join(vitro)} measured in vitro. "
        "Set or fit the rates for your own conditions."
    )


_PAPER = "Neri, Kern and Parmeggiani 2013"
_CHEN = "Chen, Widmer et al. 2019, doi:10.7554/eLife.48627"
_HIBBEL = "Hibbel et al. 2015, doi:10.7554/eLife.10542"
_IMANISHI = "Imanishi et al. 2006, doi:10.1083/jcb.200605179"
_PRESETS: dict[str, dict[str, tuple[float, str]]] = {
    "kip3": {
        "speed": (0.0084 * 4.7e-3 / 7.5e-4, f"{_PAPER}: from the step, ω_D and ω_D/p = 7.5e-4"),
        "step": (0.0084, f"{_PAPER}: the tubulin dimer"),
        "attachment": (3.3e-3, f"{_PAPER}, quoting Varga et al."),
        "detachment": (4.7e-3, f"{_PAPER}, quoting Varga et al."),
    },
    "kip2": {
        "speed": (6.3 / 60, f"{_CHEN}: 6.3 µm/min in vivo"),
        "step": (0.008, f"{_CHEN}: their lattice spacing"),
        "attachment": (4e-5, f"{_CHEN}, quoting Roberts 2014: in vitro with Bik1 and Bim1"),
        "detachment": (0.0073, f"{_CHEN}, quoting Roberts 2014: in vitro with Bik1 and Bim1"),
        "end": (0.0227, f"{_CHEN}, quoting {_HIBBEL}: in vitro"),
    },
    "kinesin-1": {
        "speed": (0.7, f"{_IMANISHI}: K530 in vitro"),
        "step": (0.0084, f"{_PAPER}: the tubulin dimer"),
        "detachment": (0.7 / 1.2, f"{_IMANISHI}: the speed over the run length of 1.2 µm"),
        "backstep": (0.06, f"{_PAPER}: the middle of their range, 0.02 to 0.1"),
    },
}
