"""A mixture from a TOML file, which has a table for each kind."""

import tomllib
from collections.abc import Callable
from pathlib import Path

from jaxnet import _units
from jaxnet._files import text
from jaxnet._models.mixture import Mixture, Obstacle
from jaxnet._models.motor import Bath, Motor
from jaxnet._storage import PathLike
from jaxnet._types import Options

_MOST_BYTES = 2**20  # a thousand times what a mixture needs
_OF_OBSTACLES = "density", "size", "lifetime"
_OF_MOTORS = "motor", "concentration", "volume", "switching", *Motor.units
_WITH_UNITS = {"concentration": "concentration", "lifetime": "time", "step": "length"}


def _number(key: str, value: object) -> float:
    if isinstance(value, str) and key in _WITH_UNITS:
        return _units.quantity(value, _WITH_UNITS[key], f"`{key}`")
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError(f"`{key}` must be a number, without quotes or a unit; got {value!r}.")
    return float(value)


def _kind(given: Options, load: Callable[[str], Motor], folder: Path) -> Bath | Obstacle:
    allowed = _OF_OBSTACLES if "density" in given else _OF_MOTORS
    for key in (key for key in given if key not in allowed):
        what = "An obstacle, which is a kind with a `density`," if "density" in given else "A motor"
        raise ValueError(f"{what} has no `{key}`. It takes: {', '.join(allowed)}.")
    numbers = {key: _number(key, value) for key, value in given.items() if key not in ("motor", "switching")}
    if "density" in given:
        return Obstacle(**numbers)
    if "concentration" not in given:
        raise ValueError("Give a motor's `concentration`, or an obstacle's `density`.")
    name = str(given.get("motor", ""))
    motor = load(str(folder / name) if Path(name).suffix else name) if name else Motor()
    concentration, volume = numbers.pop("concentration"), numbers.pop("volume", None)
    return motor.replace(**numbers).at(concentration, volume=volume)


def read_mixture(path: PathLike, load: Callable[[str], Motor]) -> Mixture:
    """`load` gives the motor of a preset or a saved fit, whose path counts from this file's folder."""
    source = text.decode(text.read_bytes(path, _MOST_BYTES), path)
    with text.parsing(path, "TOML"):
        tables = tomllib.loads("\n".join(source.splitlines()))
    kinds: dict[str, Bath | Obstacle] = {}
    switching: dict[tuple[str, str], float] = {}
    for name, table in tables.items():
        if not isinstance(table, dict):
            raise ValueError(
                f"{path}: `{name}` stands outside a kind. Begin each with a line such as [kinesin]."
            )
        try:
            if len(given := {key.lower(): value for key, value in table.items()}) < len(table):
                raise ValueError("Two keys differ only in their case: keep one.")
            if not isinstance(toward := given.get("switching", {}), dict):
                raise ValueError("`switching` names other kinds, as in switching = {dynein = 0.01}.")
            kinds[name] = _kind(given, load, Path(path).parent)
            switching |= {(name, other): _number("switching", rate) for other, rate in toward.items()}
        except ValueError as error:
            raise ValueError(f"{path}, [{name}]: {error}") from None
    return Mixture(kinds, switching)
