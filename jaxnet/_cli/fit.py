"""`jaxnet fit`."""

import warnings
from typing import Any

import click

from jaxnet import fit_motor
from jaxnet._cli import models, options
from jaxnet._files.writing import to_json
from jaxnet._laboratory import reading
from jaxnet._laboratory.experiments import Experiment
from jaxnet._laboratory.fit_motor import default_rates
from jaxnet._laboratory.result import report

_OF_EACH = ("concentration", "length", "plus_end", "blur", "range", "volume")


def _range(text: str) -> tuple[float, float]:
    low, colon, high = text.partition(":")
    if not colon:
        raise ValueError(f"--range takes FROM:TO in µm, as in 0:2.2; got {text!r}.")
    return options.number(low or "-inf", "--range"), options.number(high or "inf", "--range")


def _experiments(o: options.Options) -> list[Experiment]:
    """An option is given once for all the files that take it, or once for each of them in turn."""
    named = options.pairs(o["columns"], "--column"), options.pairs(o["units"], "--unit")
    how = {name: o[name] for name in ("encoding", "decimal", "sheet")}
    tables = [reading.opened(file, *named, **how) for file in o["files"]]
    kinds = [o["observable"] or reading.kind_of(table) for table in tables]
    given = {name: o[name] for name in _OF_EACH} | {"range": list(map(_range, o["range"]))}
    given["decoration"] = [None if name.lower() == "none" else name for name in o["decoration"]]
    settings: list[dict[str, Any]] = [{} for _ in tables]
    for name, values in (given | {"align": [False] * (not o["align"])}).items():
        takers = [
            own
            for own, kind in zip(settings, kinds, strict=True)
            if name in reading.settings_of(kind, bool(o["volume"]))
        ]
        flag = "--no-align" if name == "align" else "--" + name.replace("_", "-")
        if values and not takers:
            options.note(f"Warning: {flag} does not apply to a table of {kinds[0]}, and is not used.")
        elif len(values) not in (0, 1, len(takers)):
            raise ValueError(
                f"{flag} is given {len(values)} times, and {len(takers)} of the files take it: give it once "
                "for all, or once for each."
            )
        elif values:
            for own, value in zip(takers, (list(values) * len(takers))[-len(takers) :], strict=True):
                own[name] = value
    found = list(map(reading.experiment, tables, kinds, settings))
    reading.check_overrides(tables)
    return found


def _names(text: str | None) -> list[str]:
    return [name.strip() for name in (text or "").split(",") if name.strip()]


@click.command("fit")
@click.argument("files", nargs=-1, required=True)
@options.reading_options
@click.option("--observable", type=click.Choice(list(reading.KINDS)), help="By default, from the headers.")
@options.motor_options
@click.option("--concentration", multiple=True, metavar="5nM", help="The motors' concentration in solution.")
@click.option(
    "--volume", multiple=True, type=float, help=f"A finite pool, for each filament. {options.VOLUME_HELP}"
)
@click.option(
    "--decoration",
    multiple=True,
    metavar="NAME|none",
    help="What each file's filaments carry: its factors are fitted.",
)
@click.option(
    "--free",
    metavar="NAME,..",
    help="Fit these too, such as facilitated or size. Use --set to hold a rate fixed.",
)
@click.option("--separate", metavar="scale,blur", help="Optics that the files do not share.")
@click.option(
    "--column", "columns", multiple=True, metavar="QUANTITY=NAME", help="Which column holds a quantity."
)
@click.option(
    "--unit", "units", multiple=True, metavar="QUANTITY=UNIT", help="A column's unit: x=um, or x=133nm."
)
@click.option("--length", multiple=True, metavar="2.8um", help="Profile: the filament's length.")
@click.option(
    "--plus-end",
    multiple=True,
    type=click.Choice(["left", "right"]),
    help="Profile: at small x, or at large x.",
)
@click.option(
    "--blur", multiple=True, metavar="73nm", help="Profile: σ of the microscope. Without it, fitted."
)
@click.option("--range", multiple=True, metavar="FROM:TO", help="Profile: use only these x, in µm.")
@click.option("--align/--no-align", default=True, help="Profile: align the filaments on their plus ends.")
@click.option(
    "--starts", type=click.IntRange(1), default=8, show_default=True, help="Starting points to try."
)
@click.option("--save", metavar="OUT.json", help="Save the fit, for `jaxnet solve --motor`.")
@options.json_option
@options.plot_option
def command(**o: Any) -> None:
    """Fit one motor's rates to the measurements in FILES.

    Give --concentration and the options of profiles once for all files, or once for each that takes them.
    """
    options.check_outputs(o)
    experiments, motor, held = (
        _experiments(o),
        models.motor(o, mixed=False),
        options.pairs(o["rates"], "--set"),
    )
    free = [name for name in default_rates(experiments, motor) if name not in held] + _names(o["free"])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Poor fit")  # the summary says so
        result = fit_motor(experiments, motor, free, separate=_names(o["separate"]), starts=o["starts"])
    with options.printed_last(to_json(report(result)) if o["as_json"] else result.summary()):
        if o["save"]:
            result.save(o["save"])
        if o["plot"]:
            from jaxnet import plot
            from jaxnet._plots import style

            style.save(plot.motor_fit(result)[0].figure, o["plot"])
