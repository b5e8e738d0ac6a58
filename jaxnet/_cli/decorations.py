"""--decorate: factors on a motor's rates, by a network's labels."""

import click
import numpy as np

from jaxnet import Network
from jaxnet._checks import warn
from jaxnet._cli.options import number, pairs
from jaxnet._files.cells import is_number
from jaxnet._network.wiring import FACTORS
from jaxnet._types import Numeric

option = click.option(
    "--decorate",
    multiple=True,
    metavar="[LABEL[=VALUE]:][KIND.]RATE=FACTOR,..",
    help="Scale speed, attachment or detachment where a label is set, or has that value, as in "
    "tau:speed=0.3,detachment=4. A factor may be a label itself.",
)


def _label(net: Network, name: str) -> np.ndarray:
    labels = net.labels
    for found in [name] * (name in labels) + [k for k in labels if k.casefold() == name.casefold()]:
        return labels[found]
    known = f"Choose from {', '.join(labels)}" if labels else "Add it to the file as a column"
    raise ValueError(f"--decorate: the network has no label {name!r}. {known}.")


def _where(net: Network, text: str) -> np.ndarray:
    name, equals, wanted = (part.strip() for part in text.partition("="))
    values = _label(net, name)
    if values.dtype.kind == "f":
        found = values == number(wanted, "--decorate") if equals else np.nan_to_num(values) != 0
    elif equals:
        found = np.char.lower(values) == wanted.lower()
    elif len(kinds := sorted(set(values.tolist()) - {""})) > 1:
        raise ValueError(f"--decorate: {name!r} has several values. Choose one, as in {name}={kinds[0]}:...")
    else:
        found = values != ""
    if not found.any():
        warn(f"--decorate: no segment has {text}, so that changes nothing.")
    return found


def _factor(net: Network, text: str) -> Numeric:
    if is_number(text) or not net.labels:
        return number(text, "--decorate")
    if (values := _label(net, text)).dtype.kind != "f":
        raise ValueError(f"--decorate: the label {text!r} is text, and a factor is a number.")
    return values


def applied(net: Network, items: tuple[str, ...]) -> Network:
    for item in items:
        place, _, rates = item.rpartition(":")
        where, factors = _where(net, place) if place else True, pairs(rates.split(","), "--decorate")
        for key, text in factors.items():
            kind, _, name = key.rpartition(".")
            if name not in FACTORS:
                raise ValueError(f"--decorate scales {', '.join(FACTORS)}; got {name!r}.")
            spelt = rates[(begin := rates.lower().index(key)) : begin + len(kind)]
            net = net.decorated(**{name: np.where(where, _factor(net, text), 1.0)}, kind=spelt or None)
    return net
