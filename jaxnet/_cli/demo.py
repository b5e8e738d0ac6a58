"""`jaxnet demo`."""

from typing import Any

import click
import numpy as np

from jaxnet import Motor, Network, solve
from jaxnet._cli import options
from jaxnet._cli.models import ChosenModel
from jaxnet._cli.solve import draw, readable
from jaxnet._network import mean_length, with_origin

_POLES = (-3.5, 3.5)  # µm along x
_FILAMENTS = 17  # in each aster
_CONCENTRATIONS = (0.5, 1.0, 2.0)  # nM
_SWITCH, _DETACH = 0.31, 0.12  # of cargoes with about ten kinesins: Bensel et al. 2025, PMC12709241


def asters() -> Network:
    """Two synthetic asters of gently bent microtubules, whose plus ends overlap."""
    rng, along, lines = np.random.default_rng(3), np.linspace(0, 1, 30), []
    for pole in _POLES:
        for angle in 2 * np.pi * (np.arange(_FILAMENTS) + rng.random(_FILAMENTS) / 2) / _FILAMENTS:
            length = rng.uniform(3, 5) + 2.5 * max(-np.sign(pole) * np.cos(angle), 0)
            line = pole + length * along * np.exp(1j * (angle + rng.normal(0, 0.15) * along))
            lines.append(np.c_[line.real, line.imag])
    return with_origin(Network.from_filaments(lines), "µm")


@click.command("demo")
@click.option(
    "--plot", metavar="OUT.png", default="jaxnet-demo.png", show_default=True, help="Where to draw."
)
def command(**o: Any) -> None:
    """Put the kinesin Kip3 on two synthetic asters of microtubules."""
    options.check_outputs(o)
    net, motor = asters().crossed(_SWITCH, _DETACH), Motor.preset("kip3")
    states = [solve(net, motor.at(concentration)) for concentration in _CONCENTRATIONS]
    traffic = ChosenModel(
        motor.at(_CONCENTRATIONS[0]), motor.model(_CONCENTRATIONS[0], mean_length(net)), 1.0, 1.0
    )
    title = f"Kip3 at {_CONCENTRATIONS[0]:g} nM on two synthetic asters"
    lines = [
        f"{title}. At a crossing {_SWITCH:.0%} switch and {_DETACH:.0%} detach.",
        "The preset has no `end` rate, so tips do not release it.\n",
        readable(net, traffic, states[0]) + "\n",
    ]
    for concentration, state in zip(_CONCENTRATIONS, states, strict=True):
        lines.append(f"At {concentration:g} nM: density {state.density:.4f}, {state.current:.3f} motors/s")
    with options.printed_last("\n".join(lines)):
        draw(o["plot"], title, net, traffic, states[0])
    click.echo(f"\nWrote {o['plot']}")
