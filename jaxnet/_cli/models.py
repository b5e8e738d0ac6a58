"""The model or motor that the options describe, and the units in which a command reports."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxnet import TASEPLK, Mixture, Model, Motor, Network, _units
from jaxnet._cli import mixtures
from jaxnet._cli.options import MODELS, note, number, pairs
from jaxnet._laboratory.result import load_motor
from jaxnet._models.mixture import first_motor
from jaxnet._models.motor import Bath, beyond_laws, hop_rate, mixed_conditions, no_theory, present
from jaxnet._models.parameters import Absent, parameters_of
from jaxnet._network import bare_lane, mean_length, microns, wiring_of
from jaxnet._process.describe import describe, with_sites
from jaxnet._results import Result
from jaxnet._types import Numeric, Options, Values


def model_class(o: Options) -> tuple[type[Model], Options]:
    """The model, and those of its parameters that were given."""
    given = {name: o[name] for name in ("density", "q", "omega") if o.get(name) is not None}
    name = o["model"] or ("lk" if "omega" in given else "pasep" if "q" in given else "tasep")
    defaults = {field.name: field.default for field in dataclasses.fields(MODELS[name])}
    for extra in given.keys() - defaults.keys():
        raise ValueError(f"--{extra} does not apply to --model {name}: leave it out, or change the model.")
    if "density" not in o or (name != "lk" and (o["entry"] or o["exit"] or o["detach"])):
        del defaults["density"]
    for missing in (
        k for k, default in defaults.items() if k not in given and not isinstance(default, Absent)
    ):
        raise ValueError(f"--model {name} needs --{missing}.")
    return MODELS[name], given


def motor(o: Options, mixed: bool = True) -> Motor:
    """With `mixed`, warns of a preset whose rates are from different conditions."""
    if mixtures.is_given(o):
        raise no_theory(["a mixture"])
    chosen, cautions = load_motor(o["motor"]) if o["motor"] else (Motor(), [])
    for caution in cautions:
        note(f"Warning: {caution}")
    chosen = chosen.replace(**{k: number(v, f"--set {k}") for k, v in pairs(o["rates"], "--set").items()})
    if mixed and (mixture := mixed_conditions(chosen)):
        note(f"Warning: {mixture}")
    return chosen


def _note_ends(o: Options, net: Network, chosen: Motor) -> None:
    roots, tips = wiring_of(net).free_ends()
    for flag, name, free in (("entry", "entry", roots), ("exit", "end", tips)):
        if getattr(chosen, name) is not None and any("=" not in item for item in o[flag]):
            note(f"--{flag} takes the place of the motor's `{name}`.")
        elif getattr(chosen, name) is not None and not free.any():
            note(f"The network has no free end for the motor's `{name}` to act on.")
    if chosen.end is None and tips.any() and not o["exit"]:
        note(
            "The motor has no `end` rate, so tips do not release it, and it leaves only by detaching. "
            "Give one with --set end=RATE, in 1/s."
        )


def bath(o: Options, net: Network) -> Bath | None:
    """The motor at 1 nM, if the options describe one."""
    if not (o["motor"] or o["rates"]):
        if o["concentration"] or o["unit"] or o["backsteps"] or o["volume"] is not None:
            raise ValueError(
                "--concentration, --length-unit, --volume and --backsteps describe a motor: give --motor too."
            )
        return None
    if mixtures.is_given(o):
        raise ValueError("This command takes one motor. For a mixture, call `jaxnet.sweep` from Python.")
    if isinstance(o["concentration"], tuple):
        raise ValueError("One motor has one --concentration: give it once.")
    if o["model"] not in (None, "lk") or any(o[name] is not None for name in ("density", "q", "omega")):
        raise ValueError(
            "A motor sets the model and its parameters: leave out --model, --density, --q and --omega."
        )
    if not (o["concentration"] and (o["unit"] or _units.recognised(net.unit or "", "length"))):
        raise ValueError(
            "A motor needs --concentration, and --length-unit: the size of one unit of the --length column, "
            "or without one the length of every segment, as in --concentration 2nM --length-unit 1um."
        )
    chosen = motor(o)
    present(chosen, *["backstep"] * o["backsteps"])
    if chosen.backstep is not None and not o["backsteps"] and "backstep" not in pairs(o["rates"], "--set"):
        note("The motor's `backstep` counts only through its net speed. Add --backsteps to let it step back.")
        chosen = chosen.replace(backstep=None)
    _note_ends(o, net, chosen)
    unit = o["unit"] and _units.quantity(o["unit"], "length", "--length-unit")
    return Bath(chosen, 1.0, unit, in_seconds=False, volume=o["volume"])


class ChosenModel(NamedTuple):
    """`seconds` and `per_second` are factors on a result's times and currents, or None without a step."""

    model: Any
    equivalent: Any  # a `Model`, or None for mixed traffic
    seconds: float | None = None
    per_second: float | None = None

    @property
    def parameters(self) -> dict[str, Numeric]:
        """Those of the `equivalent` model, and what a motor has beyond them."""
        own = (
            {k: getattr(self.model.motor, k) for k in ("size", "facilitated")}
            if isinstance(self.model, Bath)
            else {}
        )
        own["volume"] = getattr(self.model, "volume", None)
        return parameters_of(self.equivalent) | {
            name: value for name, value in own.items() if value is not None
        }

    def __str__(self) -> str:
        if self.equivalent is None:
            return ", ".join(self.model.kinds) if isinstance(self.model, Mixture) else "one motor"
        values = "".join(f", {name} {float(value):.4g}" for name, value in self.parameters.items())
        return type(self.equivalent).__name__.replace("LK", "-LK") + values

    def with_seconds(self, columns: dict[str, Any]) -> dict[str, Any]:
        """Each time and current once more, in laboratory units, under a name that says so."""
        if self.seconds is None or self.per_second is None:
            return columns
        times = {f"{k}_s": np.asarray(v) * self.seconds for k, v in columns.items() if k.endswith("time")}
        flows = {f"{k}_per_s": np.asarray(v) * self.per_second for k, v in columns.items() if "current" in k}
        return columns | times | flows

    def current(self, *values: Values) -> str:
        """A current and perhaps its error, as text."""
        in_p = " ± ".join(f"{value:.6g}" for value in values) + " p"
        if self.per_second is None:
            return in_p
        counted = " ± ".join(f"{value * self.per_second:.6g}" for value in values) + " motors/s"
        return counted if self.equivalent is None or self.model.in_seconds else f"{counted} = {in_p}"


def pool_fields(result: Result) -> dict[str, object]:
    return {"free_concentration": result.free_concentration} if result.pool_row() else {}


def pool_line(result: Result) -> str:
    return "".join(f"Free      {amount} in solution\n" for amount in result.pool_row().values())


def _mixed(o: Options, model: Mixture | Bath, bare: set[str]) -> ChosenModel:
    """In seconds. A `bare` time counts the steps of the first motor."""
    o |= {name: o[name] / float(hop_rate(first_motor(model).motor)) for name in bare}
    return ChosenModel(model, None, 1.0, 1.0)


def traffic(o: Options, net: Network, finite: bool) -> ChosenModel:
    """This also turns the options' times into numbers: seconds if --time has a unit, and else 1/p.

    For a `finite` engine, it settles the sites.
    """
    spans = {name: str(o[name]).strip() for name in ("time", "warmup") if o.get(name) is not None}
    timed = {
        name for name, text in spans.items() if text[-1:].isalpha() and text.lower() not in ("inf", "nan")
    }
    o |= {
        k: _units.quantity(v, "time", f"--{k}") if k in timed else number(v, f"--{k}")
        for k, v in spans.items()
    }
    if mixtures.is_given(o):
        return _mixed(o, mixtures.chosen(o, net), spans.keys() - timed)
    if (found := bath(o, net)) is None:
        for name in timed:
            raise ValueError(
                f"--{name} has a unit, which needs --motor. A model's time is a bare number, in 1/p."
            )
        kind, given = model_class(o)
        model = kind(**given)
        o["sites"] = with_sites(model, o["sites"]) if finite else o["sites"]
        return ChosenModel(model, model)
    amount = _units.quantity(o["concentration"], "concentration", "--concentration")
    found, chosen = dataclasses.replace(found, concentration=amount, in_seconds="time" in timed), found.motor
    if beyond_laws(chosen):
        return _mixed(o, dataclasses.replace(found, in_seconds=True), spans.keys() - timed)
    equivalent: TASEPLK = chosen.replace(size=None, facilitated=None).model(
        amount, mean_length(net) * microns(net, found.unit), backsteps=chosen.backstep is not None
    )
    present(chosen, *["step"] * bool(timed))
    o["sites"] = with_sites(found, o["sites"]) if finite else o["sites"]
    if chosen.step is None:
        return ChosenModel(found, equivalent)
    units = describe(
        bare_lane(net, 1), dataclasses.replace(found, in_seconds=True), o["sites"], "", (), True
    ).members.units
    if "warmup" in spans and ("warmup" in timed) != found.in_seconds:
        o["warmup"] *= float(1 / units.steps if found.in_seconds else units.steps)
    return ChosenModel(
        found,
        equivalent,
        *((1.0, 1.0) if found.in_seconds else (float(1 / units.steps), float(units.current))),
    )
