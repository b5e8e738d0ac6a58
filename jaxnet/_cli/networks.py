"""The options that describe a network, and the network that they describe."""

import contextlib
import re
from collections.abc import Hashable, Iterable
from pathlib import Path

import click
import numpy as np

from jaxnet import Network, read_filaments, read_network
from jaxnet._checks import warn
from jaxnet._cli import decorations
from jaxnet._cli.options import MODELS, file_options, note, number, together
from jaxnet._files.lookalikes import TracedFilamentsError
from jaxnet._files.writing import check_table
from jaxnet._network import wiring_of
from jaxnet._network.naming import ORIENTATIONS
from jaxnet._types import Options, Values

_OF_FILES = ("seed", "encoding", "decimal", "sheet")
_OF_SEGMENTS = ("source", "target", "length", "routing", "orient", "root", "positions")
_OF_FILAMENTS = ("reach", "frame", "polarity", "shared")
_CROSSING = ("switch", "detach", "pause")
_OF_NET = ("frame", "reach", "polarity", *_CROSSING)
filament_options = together(
    click.option("--frame", help="Which frame of a film of filaments."),
    click.option("--reach", type=float, help="Filaments this near meet. In the file's unit."),
    click.option(
        "--polarity",
        multiple=True,
        metavar="listed|random|poles|X,Y[,Z]",
        help="Of filaments: or a centre toward which minus ends point, which can be repeated.",
    ),
    click.option("--switch", type=float, help="The fraction of motors that change filament at a crossing."),
    click.option("--detach", type=float, help="The fraction that leave there."),
    click.option("--pause", type=float, help="How many steps' time a crossing takes."),
)
network_options = together(
    file_options,
    click.option("--source", metavar="COLUMN", help="The column of minus ends, by header or by number."),
    click.option("--target", metavar="COLUMN", help="The column of plus ends."),
    click.option("--length", metavar="COLUMN", help="Take segment lengths from this column."),
    click.option("--routing", metavar="COLUMN", help="Take routing weights from this column."),
    click.option("--orient", type=click.Choice(ORIENTATIONS), help="Give undirected edges directions."),
    click.option("--root", metavar="NAME|X,Y", help="Or let them lead away from this junction."),
    click.option("--seed", type=click.IntRange(0, 2**32 - 1), default=0, help="Seed of all that is random."),
    filament_options,
    click.option("--shared", is_flag=True, help="Make each crossing the paper's junction, one shared site."),
    decorations.option,
    click.option("--lanes", type=int, help="Protofilaments on each filament, to simulate."),
    click.option("--largest-component", is_flag=True, help="Keep the largest strongly connected part."),
    click.option("--positions", metavar="FILE", help="A table of id, x and y, for the picture."),
    click.option(
        "--entry", multiple=True, metavar="[NAME=]RATE", help="Motors enter here, or at every root."
    ),
    click.option("--exit", multiple=True, metavar="[NAME=]RATE", help="Motors leave here, or at every tip."),
    click.option(
        "--model",
        type=click.Choice(list(MODELS), case_sensitive=False),
        help="By default, the one that the parameters imply.",
    ),
)


def junctions(net: Network, texts: Iterable[str]) -> list[Hashable]:
    """Names as typed, which may stand for integers."""
    known = {str(name): name for name in net.names}
    return [known.get(text.strip(), text) for text in texts]


def _rates(
    net: Network, items: tuple[str, ...], flag: str, free_ends: Values
) -> float | dict[Hashable, float] | None:
    split = [item.rpartition("=") for item in items]
    everywhere = [number(rate, flag) for _, equals, rate in split if not equals]
    chosen = {name: number(rate, flag) for name, equals, rate in split if equals}
    if len(everywhere) > 1 or len(everywhere) + len(chosen) < len(items):
        warn(f"{flag} is given twice for the same junctions, and the last is taken.")
    if not chosen:
        return everywhere[-1] if everywhere else None
    rates = {net.names[k]: everywhere[-1] for k in np.flatnonzero(free_ends).tolist() if everywhere}
    return rates | dict(zip(junctions(net, chosen), chosen.values(), strict=True))


def _given(o: Options, names: Iterable[str]) -> Options:
    return {name: o[name] for name in names if o[name] is not None and o[name] is not False and o[name] != ()}


def _segments(o: Options) -> Network:
    def read(positions: str | Path | None) -> Network:
        given: Options = _given(o, (*_OF_FILES, *_OF_SEGMENTS)) | {"positions": positions}
        return read_network(o["file"], **given)

    net, file = read(o["positions"]), Path(o["file"])
    sibling = file.with_name(re.sub("edges", "nodes", file.name))
    if o.get("plot") and net.positions is None and sibling != file and sibling.is_file():
        with contextlib.suppress(ValueError):  # it was only a guess that this file holds positions
            net = read(sibling)
            note(f"Positions are from {sibling}.")
    return net


def _filaments(o: Options) -> Network:
    for name in _given(o, _OF_SEGMENTS):
        raise ValueError(f"--{name} is for a list of segments, and not for traced filaments: leave it out.")
    given, words = _given(o, (*_OF_FILES, *_OF_FILAMENTS)), o["polarity"]
    if len(words) == 1 and "," not in words[0]:
        given["polarity"] = words[0].lower()
    elif words:
        given["polarity"] = [[number(part, "--polarity") for part in word.split(",")] for word in words]
    return read_filaments(o["file"], **given)


def _read(o: Options) -> tuple[Network, bool]:
    """The network, and whether its file holds traced filaments."""
    try:
        net = _segments(o)
    except TracedFilamentsError:
        return _filaments(o), True
    except ValueError:
        if not _given(o, _OF_FILAMENTS) or _given(o, _OF_SEGMENTS):
            raise
        return _filaments(o), True
    for name in _given(o, _OF_FILAMENTS):
        raise ValueError(
            f"--{name} is for traced filaments, and {o['file']} reads as a list of segments. Leave it out, "
            "or give the file a header id,x,y,z."
        )
    return net, False


def traced(o: Options) -> Network | None:
    """That of `--net`, for a command whose other options are about other files."""
    if o["net"] is None:
        for name in _given(o, _OF_NET):
            raise ValueError(f"--{name} is for the filaments of --net: give that too.")
        return None
    unset = dict.fromkeys((*_OF_FILES, *_OF_SEGMENTS, *_OF_FILAMENTS, "largest_component", "entry", "exit"))
    own = {name: o[name] for name in _OF_NET}
    return network(unset | own | {"file": o["net"], "decorate": ()})


def network(o: Options) -> Network:
    net, o["traced"] = _read(o)
    if crossing := _given(o, _CROSSING):
        net = net.crossed(**crossing)
    net = decorations.applied(net, o["decorate"]).replace(lanes=o.get("lanes"))
    if o["largest_component"]:
        whole, net = net, net.largest_component()
        note(f"Kept {net.n_junctions} of {whole.n_junctions} junctions: the largest strongly connected part.")
    for name in ("segments", "junctions"):
        if o.get(name):
            check_table(o[name], getattr(net, f"n_{name}"))
    if not (o["entry"] or o["exit"]):
        return net
    roots, tips = wiring_of(net).free_ends()
    return net.opened(_rates(net, o["entry"], "--entry", roots), _rates(net, o["exit"], "--exit", tips))
