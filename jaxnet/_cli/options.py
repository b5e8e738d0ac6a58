"""Options that several commands share, and the networks and models that they describe."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import click

from jaxnet import PASEP, TASEP, TASEPLK, Model, Motor, Network, _models, _units
from jaxnet._checks import warn
from jaxnet._files.writing import TABLES
from jaxnet._laboratory.result import load_motor
from jaxnet._models.motor import end_rates, mixed_conditions
from jaxnet._network import mean_length, wiring_of, with_free_ends
from jaxnet._storage import checkpoint_path, writable

MODELS: dict[str, type[Model]] = {"tasep": TASEP, "pasep": PASEP, "lk": TASEPLK}
Options = dict[str, Any]
_OUTPUTS: dict[str, Callable[[str], Path]] = {
    "plot": writable,
    "segments": partial(writable, formats=TABLES),
    "junctions": partial(writable, formats=TABLES),
    "output": partial(writable, formats=(*TABLES, ".nc")),
    "save": partial(writable, formats=(".json",)),
    "animation": partial(writable, formats=(".gif",)),
    "checkpoint": checkpoint_path,
}


def together(*decorators: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


reading_options = together(
    click.option("--encoding", help="The file's encoding, if it is not UTF-8, UTF-16 or Windows-1252."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, where it is ambiguous."),
    click.option("--sheet", help="The sheet of an xlsx workbook."),
)
file_options = together(click.argument("file"), reading_options)
motor_options = together(
    click.option(
        "--motor",
        metavar="PRESET|FIT.json",
        help="kip3, kip2 (speed in vivo, rates in vitro), kinesin-1, or a saved fit.",
    ),
    click.option(
        "--set", "rates", multiple=True, metavar="RATE=VALUE", help="Set a motor's rate, in µm, s and nM."
    ),
)
density_option = click.option("--density", type=float, help="Filled fraction; for lk, the Langmuir density.")
parameter_options = together(
    click.option("--q", type=float, help="Backward over forward rate, for pasep and lk."),
    click.option("--omega", type=float, help="Exchange Ω on a segment of mean length, for lk."),
)
model_options = together(
    density_option,
    parameter_options,
    motor_options,
    click.option("--concentration", metavar="5nM", help="The motors' concentration in solution."),
    click.option("--backsteps", is_flag=True, help="With --motor: let it step back, as its `backstep` says."),
    click.option(
        "--length-unit",
        "--unit",
        "unit",
        metavar="1um",
        help="With --motor: the size of one unit of length, if the file states none.",
    ),
)
correlations_option = click.option(
    "--correlations", is_flag=True, help="Correlate junctions with their neighbours: slower, and more exact."
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
plot_option = click.option("--plot", metavar="OUT.png", help="Draw a picture.")
table_options = together(
    click.option("--segments", metavar="OUT.csv", help="Write a row per segment."),
    click.option("--junctions", metavar="OUT.csv", help="Write a row per junction."),
)


def note(message: str) -> None:
    click.echo(message, err=True)


@contextlib.contextmanager
def printed_last(report: str) -> Iterator[None]:
    """Save inside this block. Then a closed pipe loses no file, and a full disk does not lose the report."""
    try:
        yield
    finally:
        click.echo(report)


def check_outputs(o: Options) -> None:
    """Before any work: each output can be written, and none would replace an input or another."""
    taken = {Path(o[name]).resolve() for name in ("file", "positions", "motor") if o.get(name)}
    taken |= {Path(file).resolve() for file in o.get("files", ())}
    for name, check in _OUTPUTS.items():
        if o.get(name) and (path := check(o[name]).resolve()) in taken:
            raise ValueError(
                f"--{name} would overwrite {o[name]}, which this command also uses: choose another name."
            )
        if o.get(name) and (path.is_file() or not path.exists()):  # a device may take several
            taken.add(path)
    if o.get("plot"):
        from jaxnet._plots import style

        style.check_picture(o["plot"])


def pairs(items: Iterable[str], flag: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for item in items:
        name, equals, value = item.partition("=")
        if not equals:
            raise ValueError(f"{flag} takes NAME=VALUE, got {item!r}.")
        if found.get(name := name.strip().lower(), value.strip()) != value.strip():
            warn(f"{flag} gives `{name}` twice, and the last is taken.")
        found[name] = value.strip()
    return found


def number(text: str, flag: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError(
            f"{flag}: {text!r} is not a number. Write it with a decimal point and no unit."
        ) from None


def model_class(o: Options) -> tuple[type[Model], Options]:
    """The model, and those of its parameters that were given."""
    given = {name: o[name] for name in ("density", "q", "omega") if o.get(name) is not None}
    name = o["model"] or ("lk" if "omega" in given else "pasep" if "q" in given else "tasep")
    needed = _models.parameter_names(MODELS[name])
    for extra in given.keys() - set(needed):
        raise ValueError(f"--{extra} does not apply to --model {name}: leave it out, or change the model.")
    optional = (
        {"density"}
        if "density" not in o or (name != "lk" and (o["entry"] or o["exit"] or o["detach"]))
        else set()
    )
    for missing in (
        p for p in needed if p not in {*given, *optional, *_models.optional_parameters(MODELS[name])}
    ):
        raise ValueError(f"--model {name} needs --{missing}.")
    return MODELS[name], given


def motor(o: Options, mixed: bool = True) -> Motor:
    """With `mixed`, warns of a preset whose rates are from different conditions."""
    chosen, cautions = load_motor(o["motor"]) if o["motor"] else (Motor(), [])
    for caution in cautions:
        note(f"Warning: {caution}")
    chosen = chosen.replace(**{k: number(v, f"--set {k}") for k, v in pairs(o["rates"], "--set").items()})
    if mixed and (mixture := mixed_conditions(chosen)):
        note(f"Warning: {mixture}")
    return chosen


def _with_motor_ends(o: Options, net: Network, chosen: Motor, concentration: float) -> Network:
    """The motor's own `entry` and `end` hold at the free ends that the options leave open."""
    slowed = 1 - chosen.backstep if o["backsteps"] else 1  # time then counts forward steps
    entry, end = (None if rate is None else rate * slowed for rate in end_rates(chosen, concentration))
    rates, (roots, tips) = {"entry": entry, "exit": end}, wiring_of(net).free_ends()
    for flag, name, free in (("entry", "entry", roots), ("exit", "end", tips)):
        if rates[flag] is not None and any("=" not in item for item in o[flag]):
            note(f"--{flag} takes the place of the motor's `{name}`.")
            rates[flag] = None
        elif rates[flag] is not None and not free.any():
            note(f"The network has no free end for the motor's `{name}` to act on.")
    if end is None and tips.any() and not o["exit"]:
        note(
            "The motor has no `end` rate, so tips do not release it, and it leaves only by detaching. "
            "Give one with --set end=RATE, in 1/s."
        )
    return with_free_ends(net, **rates)


def model(o: Options, net: Network) -> tuple[Network, Model]:
    """The model, and the network with a motor's rates at its ends."""
    if not (o["motor"] or o["rates"]):
        if o["concentration"] or o["unit"] or o["backsteps"]:
            raise ValueError(
                "--concentration, --length-unit and --backsteps describe a motor: give --motor too."
            )
        kind, given = model_class(o)
        return net, kind(**given)
    if o["model"] not in (None, "lk") or any(o[name] is not None for name in ("density", "q", "omega")):
        raise ValueError(
            "A motor sets the model and its parameters: leave out --model, --density, --q and --omega."
        )
    unit = o["unit"] or (net.unit if _units.recognised(net.unit or "", "length") else None)
    if not (o["concentration"] and unit):
        raise ValueError(
            "A motor needs --concentration, and --length-unit: the size of one unit of the --length column, "
            "or without one the length of every segment, as in --concentration 2nM --length-unit 1um."
        )
    length = float(mean_length(net)) * _units.quantity(unit, "length", "--length-unit")
    chosen, concentration = motor(o), _units.quantity(o["concentration"], "concentration", "--concentration")
    found = chosen.model(concentration, length, backsteps=o["backsteps"])
    return _with_motor_ends(o, net, chosen, concentration), found


def describe(model: Model) -> str:
    values = "".join(f", {name} {float(value):.4g}" for name, value in _models.parameters_of(model).items())
    return type(model).__name__.replace("LK", "-LK") + values
