"""`jaxnet fit`."""

import warnings
from typing import Any

import click

from jaxnet import fit_motor
from jaxnet._cli import models, networks, options
from jaxnet._files.images import Image
from jaxnet._files.writing import to_json, write_netcdf
from jaxnet._laboratory import reading
from jaxnet._laboratory.experiments import Experiment
from jaxnet._laboratory.fit_motor import ENGINES, default_rates
from jaxnet._laboratory.result import report
from jaxnet._laboratory.settings import KINDS, taken_by
from jaxnet._types import Options

_OF_EACH: tuple[str, ...] = (
    "concentration",
    "length",
    "plus_end",
    "blur",
    "range",
    "volume",
    "pixel",
    "interval",
    "origin",
)
_OF_EACH += ("channel", "plane", "duration", "shortest", "bleaching", "labelled", "lanes", "start")


def _range(text: str) -> tuple[float, float]:
    low, colon, high = text.partition(":")
    if not colon:
        raise ValueError(f"--range takes FROM:TO in µm, as in 0:2.2; got {text!r}.")
    return options.number(low or "-inf", "--range"), options.number(high or "inf", "--range")


def _experiments(o: Options) -> list[Experiment]:
    """An option is given once for all the files that take it, or once for each of them in turn."""
    named = options.pairs(o["columns"], "--column"), options.pairs(o["units"], "--unit")
    how = {name: o[name] for name in ("encoding", "decimal", "sheet")}
    tables = [reading.opened(file, *named, o["observable"], **how) for file in o["files"]]
    net = networks.traced(o)
    kinds = [o["observable"] or reading.kind_of(table, net is not None) for table in tables]
    taken = [taken_by(k, bool(o["volume"]), isinstance(t, Image)) for k, t in zip(kinds, tables, strict=True)]
    given = {name: o[name] for name in _OF_EACH} | {"range": list(map(_range, o["range"]))}
    given["decoration"] = [None if name.lower() == "none" else name for name in o["decoration"]]
    given["net"] = [net] * (net is not None)
    settings: list[Options] = [{} for _ in tables]
    for name, values in (given | {"align": [False] * (not o["align"])}).items():
        takers = [own for own, names in zip(settings, taken, strict=True) if name in names]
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
    reading.check_overrides(tables, *named, **how)
    return found


def _names(text: str | None) -> list[str]:
    return [name.strip() for name in (text or "").split(",") if name.strip()]


def _draw(picture: str, shown: object, path: str) -> None:
    from jaxnet import plot
    from jaxnet._plots import style

    style.save(getattr(plot, picture)(shown).flat[0].figure, path)


@click.command("fit")
@click.argument("files", nargs=-1, required=True)
@options.reading_options
@click.option("--observable", type=click.Choice(list(KINDS)), help="By default, from the headers.")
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
@click.option("--length", multiple=True, metavar="2.8um", help="The filament's length.")
@click.option(
    "--plus-end",
    multiple=True,
    type=click.Choice(["left", "right"]),
    help="At small x, or at large x.",
)
@click.option("--blur", multiple=True, metavar="73nm", help="σ of the microscope. Without it, fitted.")
@click.option("--range", multiple=True, metavar="FROM:TO", help="Use only these x, in µm.")
@click.option("--align/--no-align", default=True, help="Profile: align the filaments on their plus ends.")
@click.option("--net", metavar="FILE", help="The filaments of a micrograph, or of tracks in a plane.")
@networks.filament_options
@click.option("--pixel", multiple=True, metavar="107nm", help="Its size, where a file does not state it.")
@click.option("--interval", multiple=True, metavar="0.5s", help="The time from frame to frame, likewise.")
@click.option(
    "--origin",
    multiple=True,
    metavar="X[,Y]",
    help="In µm: a micrograph's first pixel, or the left end of tracks' filament.",
)
@click.option("--channel", multiple=True, metavar="N|COLOUR", help="Image: which channel, counting from 1.")
@click.option("--plane", multiple=True, metavar="N[,N]", help="Image: which plane of a stack, likewise.")
@click.option(
    "--start", multiple=True, metavar="empty|steady", help="Kymograph: by default, by its first row."
)
@click.option("--duration", multiple=True, metavar="5min", help="Tracks: how long the film lasts.")
@click.option("--shortest", multiple=True, type=int, help="Tracks: the fewest frames of one that is found.")
@click.option("--bleaching", multiple=True, type=float, help="Tracks: its rate, per second.")
@click.option("--labelled", multiple=True, type=float, help="Tracks: the share of motors that can be seen.")
@click.option("--lanes", multiple=True, type=int, help="Tracks: the protofilaments that motors land on.")
@click.option(
    "--starts", type=click.IntRange(1), help="Starting points to try: by default 8, or 3 with an image."
)
@click.option("--engine", type=click.Choice(ENGINES), default=ENGINES[0], help="The lattice takes minutes.")
@click.option("--seed", type=click.IntRange(0), help="For the lattice and the posterior. By default 0.")
@click.option("--posterior", metavar="OUT.nc", help="Sample the posterior, and save its draws as NetCDF.")
@click.option("--corner", metavar="OUT.png", help="Draw that posterior.")
@click.option("--save", metavar="OUT.json", help="Save the fit, for `jaxnet solve --motor`.")
@options.json_option
@options.plot_option
def command(**o: Any) -> None:
    """Fit one motor's rates to the tables, tracks and images in FILES.

    Give each option that describes an experiment once for all files, or once for each that takes it.
    """
    options.check_outputs(o)
    options.refuse_without(o, "posterior", "corner")
    if o["seed"] is not None and not o["posterior"] and o["engine"] == "theory":
        raise ValueError("--seed needs --posterior or --engine lattice: give one of those, or leave it out.")
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always", UserWarning)
        experiments = _experiments(o)
    said = () if o["as_json"] else tuple(note for one in experiments for note in one.origin)  # by the summary
    for warning in (one for one in warned if not str(one.message).endswith(said)):
        options.note(f"Warning: {warning.message}")
    motor, held = models.motor(o, mixed=False), options.pairs(o["rates"], "--set")
    free = [name for name in default_rates(experiments, motor) if name not in held] + _names(o["free"])
    how = {"separate": _names(o["separate"]), "starts": o["starts"], "engine": o["engine"]}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Poor fit|At these rates")  # the summary says so
        result = fit_motor(
            experiments, motor, free, **how, key=o["seed"] or 0 if o["engine"] == "lattice" else None
        )
    with options.printed_last(to_json(report(result)) if o["as_json"] else result.summary()):
        if o["save"]:
            result.save(o["save"])
        if o["plot"]:
            _draw("motor_fit", result, o["plot"])
        if o["posterior"]:
            write_netcdf(o["posterior"], draws := result.posterior(key=o["seed"] or 0))
        if o["corner"]:
            _draw("corner", draws, o["corner"])
