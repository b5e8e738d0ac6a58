"""The result of `fit_motor`, and its file."""

import dataclasses
import json
import textwrap
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import numpy as np

from jaxnet._files import text, writing
from jaxnet._fitting.result import POOR, Fit
from jaxnet._models.motor import Motor, beyond_laws, known_rates
from jaxnet._storage import FORMAT_VERSION, PathLike, writable
from jaxnet._types import Numbers

T = TypeVar("T")
_FORMAT = "jaxnet-fit"
_CROWDING, _NEWEST = 2, 3  # the formats that added `size`, `facilitated` and images; and mixed traffic
_WIDTH = 100  # characters in a line of the summary
STATES = "position (µm), by pausing", "position (µm), by direction"
"""The labels of curves with tracks, whose `x` is a time and a track, and whose `prediction` a state's
chance."""
_PICTURE = 512  # pixels along each side
_AS_THEY_ARE = ("observable", "fixed", "units", "params", "stderr", "intervals", "labels", "correlation")
_AMONG_NOTES = ("cautions", "assumptions")
_VERDICTS = (
    "chi2",
    "dof",
    "p_value",
    "converged",
    "undetermined",
    "at_bound",
    "notes",
    "combinations",
    "without",
)


class Curve(NamedTuple):
    """One measured quantity of one table, beside the prediction for it.

    An image has `data` of two dimensions, the `label` of its rows, and as `x` the outer edges of both axes.
    """

    table: str
    label: str
    x_label: str
    x: np.ndarray
    data: np.ndarray
    errors: np.ndarray | None
    prediction: np.ndarray

    @classmethod
    def picture(
        cls, name: str, y_label: str, x_label: str, x: np.ndarray, y: np.ndarray, *images: np.ndarray
    ) -> "Curve":
        """Large images are binned, since a saved fit holds them."""
        edges, shape = [], []
        for axis in (y, x):
            factor, step = -(-len(axis) // _PICTURE), axis[1] - axis[0]
            shape += [len(axis) // factor, factor]
            edges.append(axis[0] - step / 2 + np.array([0, step * shape[-2] * factor]))
        data, model = (
            v[: shape[0] * shape[1], : shape[2] * shape[3]].reshape(shape).mean((1, 3)) for v in images
        )
        return cls(name, y_label, x_label, np.array(edges[::-1]), data, None, model)


class MotorFit(Fit):
    """What `fit_motor` gives: a `Fit`, with the motor that was found and notes on the data.

    It prints its rates, then the `cautions`, then what its tests found, and last its `assumptions`.
    `prediction` and `residuals` have an entry for each of `curves`.

    Attributes:
        motor: The `Motor`, ready for a network.
        fixed: The rates that were held, by name.
        without: The rise in χ² without `entry` and without `attachment`, where that was tried.
        sizes: That at each whole `size`, if it was free.
        curves: The data and the model, for each measured quantity of each table.
        observable: The kinds of the tables.
        units: Of each parameter, by name.
        notes: All that is said below the rates.
        cautions: Those notes that need action.
        assumptions: Those that say how the data were taken.
        backward: The fit of the tracks that run the other way, if there are ten, and a tenth as many as run
            forward; else None.
    """

    motor: Motor = eqx.field(kw_only=True)
    fixed: dict[str, float] = eqx.field(kw_only=True)
    without: dict[str, float] = eqx.field(kw_only=True)
    curves: tuple[Curve, ...] = eqx.field(kw_only=True)
    observable: str = eqx.field(kw_only=True)
    units: dict[str, str] = eqx.field(kw_only=True)
    notes: tuple[str, ...] = eqx.field(kw_only=True)
    sizes: dict[int, float] = eqx.field(kw_only=True, default_factory=dict)
    cautions: tuple[str, ...] = eqx.field(kw_only=True, default=())
    assumptions: tuple[str, ...] = eqx.field(kw_only=True, default=())
    backward: "MotorFit | None" = eqx.field(kw_only=True, default=None)

    @property
    def decorations(self) -> dict[str, dict[str, float]]:
        """Each decoration's fitted factors, by the names that `net.decorated` takes."""
        found: dict[str, dict[str, float]] = {}
        for name, dot, rate in (label.rpartition(".") for label in self.params):
            if dot:
                found.setdefault(name, {})[rate] = self.params[name + dot + rate]
        return found

    @classmethod
    def of(cls, fit: Fit, curves: tuple[Curve, ...], **more: Any) -> "MotorFit":
        """:meta private:"""
        fields = {field.name: getattr(fit, field.name) for field in dataclasses.fields(fit)}
        fields["prediction"] = [curve.prediction for curve in curves]
        fields["residuals"] = [
            (c.data - c.prediction) / (1 if c.errors is None else c.errors) * (c.label not in STATES)
            for c in curves
        ]
        return cls(**fields, curves=curves, **more)

    def summary(self, units: Mapping[str, str] | None = None) -> str:
        held = ", ".join(
            f"{name} {value:.4g} {self.units[name]}".rstrip() for name, value in self.fixed.items()
        )
        found = [note for note in self.notes if note not in (*self.cautions, *self.assumptions)]
        assumed = " ".join([*[f"Held fixed: {held}."] * bool(held), *self.assumptions])
        paragraphs = [*(f"CHECK: {note}" for note in self.cautions), *found]
        paragraphs += [""] + [f"Assumed: {assumed}"] * bool(assumed)
        wrap = textwrap.TextWrapper(
            _WIDTH, subsequent_indent="  ", break_on_hyphens=False, break_long_words=False
        )
        text = "\n".join([super().summary(units or self.units), *map(wrap.fill, paragraphs)]).rstrip()
        if self.backward is None:
            return text
        rest = dataclasses.replace(self.backward, assumptions=(), fixed={}).summary(units)
        return f"{text}\n\nThe tracks that run backward:\n{rest}"

    def __repr__(self) -> str:
        return self.summary()

    def _format(self) -> int:
        """The oldest that has all of it."""
        if self.backward or beyond_laws(self.motor) or any(curve.label in STATES for curve in self.curves):
            return _NEWEST
        crowding = self.motor.size is not None or self.motor.facilitated is not None
        return _CROWDING if crowding or any(curve.data.ndim > 1 for curve in self.curves) else FORMAT_VERSION

    def save(self, path: PathLike) -> None:
        """Write it as JSON, for `read_fit` and for the commands' --motor.

        `format_version` is 1; 2 with `size`, `facilitated` or an image, which is binned to at most 512 pixels
        a side; and 3 with pauses, side steps or two directions. `motor` holds rates in µm, s and nM, and
        infinite limits are null.

        Args:
            path: The file.

        >>> speeds = {"c (nM)": [1, 2, 4, 8], "speed (um/s)": [0.4, 0.3, 0.2, 0.12], "SEM": [0.01] * 4}
        >>> jn.fit_motor(speeds, jn.Motor(detachment=0.2), free=["speed", "attachment"]).save("motor.json")
        """
        marks = {"format": _FORMAT, "format_version": self._format()}
        writing.write_json(writable(path, formats=(".json",)), marks | report(self, with_curves=True))


def report(fit: MotorFit, with_curves: bool = False) -> dict[str, object]:
    fields = {name: getattr(fit, name) for name in (*_AS_THEY_ARE, *_VERDICTS, "steps", *_AMONG_NOTES)}
    fields |= {"sizes": {str(size): rise for size, rise in fit.sizes.items()}} if fit.sizes else {}
    fields |= {"backward": report(fit.backward, with_curves)} if fit.backward else {}
    fields |= {"curves": [curve._asdict() for curve in fit.curves]} if with_curves else {}
    return {"motor": known_rates(fit.motor), **fields, "poor_fit": fit.p_value < POOR}


def _numbers(saved: object, missing: Numbers = np.nan) -> Any:
    """JSON has null for all that is not finite."""
    values = np.array(saved, float)
    values = np.where(np.isnan(values), missing, values)
    return values if values.ndim else float(values)


def _restored(saved: dict[str, Any]) -> MotorFit:
    def each(name: str, missing: Numbers = np.nan) -> dict[str, Any]:
        return {label: _numbers(value, missing) for label, value in saved.get(name, {}).items()}

    fit = Fit(
        params=each("params"),
        stderr=each("stderr", np.inf),
        intervals=each("intervals", [-np.inf, np.inf]),
        combinations=each("combinations"),
        **{name: _numbers(saved[name]) for name in ("correlation", "chi2", "p_value")},
        **{name: tuple(map(str, saved[name])) for name in ("labels", "undetermined", "at_bound")},  # type: ignore[arg-type]
        dof=int(saved["dof"]),
        converged=bool(saved["converged"]),
        steps=int(saved.get("steps", 0)),
        prediction=None,
        residuals=None,
    )
    curves = tuple(
        Curve(**{k: _numbers(v) if isinstance(v, list) else v for k, v in curve.items()})
        for curve in saved.get("curves", ())
    )
    motor = Motor().replace(**{rate: float(value) for rate, value in saved["motor"].items()})
    texts = {
        "observable": str(saved["observable"]),
        "units": dict(saved["units"]),
        "notes": tuple(saved["notes"]),
        "sizes": {int(size): rise for size, rise in each("sizes", np.inf).items()},
        "backward": _restored(saved["backward"]) if "backward" in saved else None,
    } | {name: tuple(saved.get(name, ())) for name in _AMONG_NOTES}
    whole = MotorFit.of(fit, curves, motor=motor, fixed=each("fixed"), without=each("without"), **texts)
    whole.summary()  # fails unless the parts belong together
    return whole


def _loaded(path: PathLike, restore: Callable[[dict[str, Any]], T]) -> T:
    content = text.decode(text.read_bytes(path, limit=10**8), str(path))
    try:
        saved = json.loads(content)
        if saved["format"] != _FORMAT:
            raise KeyError
        if (version := int(saved["format_version"])) <= _NEWEST:
            return restore(saved)
    except (LookupError, TypeError, AttributeError, RecursionError, ValueError):
        raise ValueError(
            f"{path} is not a fit saved by `jaxnet fit --save`, or is damaged. Save it again."
        ) from None
    raise ValueError(f"{path} has format {version}, from a newer jaxnet: upgrade to read it.")


def read_fit(path: PathLike) -> MotorFit:
    """A fit that `jaxnet fit --save` or a result's `save` wrote, with this release or an earlier one.

    Args:
        path: The file.

    Returns:
        The fit, whose `motor` is ready for a network.

    >>> speeds = {"c (nM)": [1, 2, 4, 8], "speed (um/s)": [0.4, 0.3, 0.2, 0.12], "SEM": [0.01] * 4}
    >>> jn.fit_motor(speeds, jn.Motor(detachment=0.2), free=["speed", "attachment"]).save("motor.json")
    >>> round(jn.read_fit("motor.json").motor.speed, 2)
    0.6
    """
    return _loaded(path, _restored)


def load_motor(name: str) -> tuple[Motor, list[str]]:
    """A preset, or a saved fit's motor and cautions."""
    if not Path(name).is_file() and not Path(name).suffix:
        return Motor.preset(name), []

    def restore(saved: dict[str, Any]) -> tuple[Motor, list[str]]:
        rates = {rate: float(value) for rate, value in saved["motor"].items()}
        cautions = [
            f"The fit in {name} left `{k}` undetermined." for k in saved["undetermined"] if k in rates
        ]
        return Motor().replace(**rates), cautions + [f"The fit in {name} was poor."] * bool(saved["poor_fit"])

    return _loaded(name, restore)
