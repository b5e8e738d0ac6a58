"""Options that several commands share, and the checks of their outputs."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

import click
import numpy as np

from jaxnet import PASEP, TASEP, TASEPLK, Model
from jaxnet._checks import warn
from jaxnet._files.writing import TABLES
from jaxnet._storage import checkpoint_path, writable
from jaxnet._types import Options

MODELS: dict[str, type[Model]] = {"tasep": TASEP, "pasep": PASEP, "lk": TASEPLK}
Decorator = Callable[[Callable[..., object]], Callable[..., object]]
INTERVAL = 0.1  # s, as in most films of single motors
_OUTPUTS: dict[str, Callable[[str], Path]] = {
    "plot": writable,
    "corner": writable,
    "posterior": partial(writable, formats=(".nc",)),
    "segments": partial(writable, formats=TABLES),
    "junctions": partial(writable, formats=TABLES),
    "filaments": partial(writable, formats=TABLES),
    "tracks": partial(writable, formats=TABLES),
    "output": partial(writable, formats=(*TABLES, ".nc")),
    "save": partial(writable, formats=(".json",)),
    "image": partial(writable, formats=(".tif", ".tiff")),
    "animation": partial(writable, formats=(".gif",)),
    "checkpoint": checkpoint_path,
}


def together(*decorators: Decorator) -> Decorator:
    def apply(command: Callable[..., object]) -> Callable[..., object]:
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


def _one_or_several(
    context: click.Context, option: click.Parameter, given: tuple[str, ...]
) -> str | tuple[str, ...] | None:
    return given if len(given) > 1 else next(iter(given), None)


motor_options = together(
    click.option(
        "--motor",
        metavar="PRESET|FIT.json|MIX.toml",
        multiple=True,
        callback=_one_or_several,
        help="kif5b (a kinesin-1), kip3, kip2 (speed in vivo, rates in vitro), kinesin-1, kinesin-3, ddb "
        "(dynein), or a saved fit. For a mixture, repeat it or give a TOML file.",
    ),
    click.option(
        "--set",
        "rates",
        multiple=True,
        metavar="[KIND.]RATE=VALUE",
        help="Set a motor's rate, in µm, s and nM.",
    ),
)
concentration_option = click.option(
    "--concentration",
    metavar="5nM",
    multiple=True,
    callback=_one_or_several,
    help="The motors' concentration in solution: once, or once for each --motor.",
)
density_option = click.option("--density", type=float, help="Filled fraction; for lk, the Langmuir density.")
parameter_options = together(
    click.option("--q", type=float, help="Backward over forward rate, for pasep and lk."),
    click.option("--omega", type=float, help="Exchange Ω on a segment of mean length, for lk."),
)
VOLUME_HELP = "In µm³. The concentration then counts bound motors too."
bath_options = together(
    click.option("--volume", type=float, help=f"With --motor: the volume of a finite pool. {VOLUME_HELP}"),
    click.option(
        "--backsteps", is_flag=True, help="With --motor: use its `backstep`, as --set backstep= does."
    ),
    click.option(
        "--length-unit",
        "--unit",
        "unit",
        metavar="1um",
        help="With --motor: the size of one unit of length, if the file states none.",
    ),
)
model_options = together(
    density_option,
    parameter_options,
    motor_options,
    concentration_option,
    bath_options,
)
filming_options = together(
    click.option(
        "--interval", metavar="0.1s", help="From frame to frame: for a motor in seconds, by default 0.1."
    ),
    click.option("--labelled", type=float, help="The share of the motors that can be seen. By default all."),
)
correlations_option = click.option(
    "--correlations", is_flag=True, help="Correlate junctions with their neighbours: slower, and more exact."
)
TIME_HELP = (
    "A bare number is in units of 1/p. With --motor it may have a unit, and the report is then in seconds."
)


def sites_option(default: str, kind: type = float) -> Decorator:
    def parsed(context: click.Context, option: click.Parameter, text: str | None) -> object:
        return text and (text.lower() == "true" or click.types.convert_type(kind)(text, option, context))

    told = f"Sites on a segment of mean length, or `true` for a motor's own. By default {default}."
    return click.option("--sites", metavar="N|true", callback=parsed, help=told)


json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
plot_option = click.option("--plot", metavar="OUT.png", help="Draw a picture.")
colour_options = together(
    click.option("--log", is_flag=True, help="Colour the picture's densities on a logarithmic scale."),
    click.option("--mark-crossings", is_flag=True, help="Mark the crossings in the picture of the network."),
)
table_options = together(
    click.option("--segments", metavar="OUT.csv", help="Write a row per segment."),
    click.option("--junctions", metavar="OUT.csv", help="Write a row per junction."),
    click.option("--filaments", metavar="OUT.csv", help="Write a row per filament."),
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
    inputs = (np.ravel(o.get(name) or ()) for name in ("file", "files", "positions", "motor", "net"))
    taken = {Path(file).resolve() for files in inputs for file in files}
    for name, check in _OUTPUTS.items():
        if o.get(name) and (path := check(o[name]).resolve()) in taken:
            raise ValueError(
                f"--{name} would overwrite {o[name]}, which this command also uses: choose another name."
            )
        if o.get(name) and (path.is_file() or not path.exists()):  # a device may take several
            taken.add(path)
    if (o.get("log") or o.get("mark_crossings")) and not (o["plot"] or o.get("animation")):
        raise ValueError("--log and --mark-crossings are for a picture: give --plot too.")
    for picture in filter(None, (o.get("plot"), o.get("corner"))):
        from jaxnet._plots import style

        style.check_picture(picture)


def refuse_without(o: Options, needed: str, *names: str) -> None:
    for name in (name for name in names if o[name] is not None and not o[needed]):
        raise ValueError(f"--{name} needs --{needed}: give that too, or leave it out.")


def colours(o: Options) -> Options:
    return {"log": o.get("log", False), "crossings": o.get("mark_crossings", False)}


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
