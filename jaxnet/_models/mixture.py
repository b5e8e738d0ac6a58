"""Several kinds of motor, and obstacles, on the same filaments."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx

from jaxnet._checks import Fault, check_range, range_fault
from jaxnet._models.base import Model
from jaxnet._models.motor import MOST_SIZE, Bath
from jaxnet._types import Numbers, Numeric, Options

MOST_KINDS = 16  # each has its own tables and results, and its own colour
ALONE = "motor"  # the name of a kind that is in no mixture


class Obstacle(eqx.Module):
    """Roadblocks, as one kind of a `Mixture`.

    Args:
        density: Their number on each µm of filament, at random over its lanes.
        size: The sites of one lane that each covers.
        lifetime: In seconds. With it they come and go, and have their `density` where no motor is in their
            way. Without it, the key places their rounded number once, alike in all replicas.

    >>> jn.Obstacle(density=2.0, lifetime=60.0).lifetime
    60.0
    """

    density: Numeric
    size: Any = 1.0
    lifetime: Numeric | None = None

    def __check_init__(self) -> None:
        for name, value, low, high, positive in self._limits():
            check_range(name, value, low, high, positive=positive, defer=True)

    def _limits(self) -> list[tuple[str, Any, float, float, bool]]:
        lasting = [("lifetime", self.lifetime, 0, float("inf"), True)] * (self.lifetime is not None)
        return [
            ("density", self.density, 0, float("inf"), False),
            ("size", self.size, 1, MOST_SIZE, False),
            *lasting,
        ]

    def faults(self) -> Iterator[Fault]:
        """:meta private:"""
        return (range_fault(*limits) for limits in self._limits())


class Mixture(eqx.Module):
    """Several kinds of motor and obstacle, which exclude each other. It stands wherever a model does.

    Each kind has its own concentration, size and pool, and all have one `step`. With several motors, only
    their own `entry` loads an end, since those of `net.opened` would not say which kind. A footprint is
    centred on its mark; an even one has its further site toward where the first motor walks.

    Args:
        kinds: By name, up to 16: each a `motor.at(...)` or an `Obstacle`.
        switching: Maps pairs of names to the rate, per second, at which a walking motor of the first kind
            becomes one of the second, on the spot and if that fits. A kind at concentration 0 is thus an
            internal state. Kinds that are so joined share a pool, so only one of them may then have a
            concentration.

    >>> dynein = jn.Motor.preset("ddb").at(0.5)
    >>> list(jn.Mixture({"dynein": dynein, "dots": jn.Obstacle(density=2.0)}).kinds)
    ['dynein', 'dots']
    """

    # By number, since JAX would sort the names.
    _names: tuple[str, ...] = eqx.field(static=True)
    _kinds: dict[int, Bath | Obstacle]
    _pairs: tuple[tuple[str, str], ...] = eqx.field(static=True)
    _switching: dict[int, Numeric]

    def __init__(
        self, kinds: Mapping[str, Bath | Obstacle], switching: Mapping[tuple[str, str], Numeric] | None = None
    ) -> None:
        if not isinstance(kinds, Mapping) or not isinstance(switching := switching or {}, Mapping):
            raise TypeError('A mixture takes dictionaries, as in Mixture({"kinesin": motor.at(1.0)}).')
        for name, kind in kinds.items():
            if not isinstance(name, str) or not name or not isinstance(kind, Bath | Obstacle):
                raise TypeError(
                    f"A kind needs a name, and motor.at(concentration) or an Obstacle; {name!r} has a "
                    f"{type(kind).__name__}."
                )
        if len(kinds) > MOST_KINDS:
            raise ValueError(f"The mixture has {len(kinds)} kinds, and the limit is {MOST_KINDS}: join some.")
        if not (motors := [name for name, kind in kinds.items() if isinstance(kind, Bath)]):
            raise ValueError("A mixture needs a motor, whose `step` lays out the sites: add motor.at(...).")
        for pair, rate in switching.items():
            if not isinstance(pair, tuple) or len(pair) != 2 or len(set(pair) & set(motors)) != 2:
                raise ValueError(
                    f"`switching` goes from one motor of the mixture to another, got {pair!r}. Choose two of "
                    f"{', '.join(map(repr, motors))}. For an internal state, add a kind at concentration 0."
                )
            check_range("switching", rate, defer=True)
        self._names, self._kinds = tuple(kinds), dict(enumerate(kinds.values()))
        self._pairs, self._switching = tuple(switching), dict(enumerate(switching.values()))

    @property
    def kinds(self) -> dict[str, Bath | Obstacle]:
        """By name."""
        return dict(zip(self._names, self._kinds.values(), strict=True))

    @property
    def switching(self) -> dict[tuple[str, str], Numeric]:
        """The rates per second, by pairs of names."""
        return dict(zip(self._pairs, self._switching.values(), strict=True))

    def __repr__(self) -> str:
        parts = self.kinds, *[self.switching] * bool(self._pairs)
        return f"Mixture({', '.join(map(eqx.tree_pformat, parts))})"


def kinds_of(model: Bath | Mixture | Model) -> Mapping[str, Bath | Model | Obstacle]:
    """Those of a mixture, or else the model as a lone kind."""
    return model.kinds if isinstance(model, Mixture) else {ALONE: model}


def first_motor(model: Any) -> Bath:
    """Which sets the unit of time, and lays out the sites."""
    return next(kind for kind in kinds_of(model).values() if isinstance(kind, Bath))


def with_amounts(mixture: Mixture, amounts: Mapping[str, Numbers]) -> Mixture:
    """With these concentrations of motors, and densities of obstacles."""
    kinds = mixture.kinds
    for name, amount in amounts.items():
        if name not in kinds:
            raise ValueError(
                f"The mixture has no kind `{name}`: choose from {', '.join(kinds)}. To vary a rate, give a "
                "function that makes the mixture."
            )
        field = "concentration" if isinstance(kinds[name], Bath) else "density"
        kinds[name] = dataclasses.replace(kinds[name], **Options({field: amount}))
    return Mixture(kinds, mixture.switching)
