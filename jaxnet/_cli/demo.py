"""`jaxnet demo`."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import click
import numpy as np

from jaxnet import TASEPLK, Motor, graphs, solve
from jaxnet._cli import boundaries, options
from jaxnet._cli.solve import draw, readable

_FIELD = 12.0  # µm
_CONCENTRATIONS = (1.0, 2.0, 5.0)  # nM


@click.command("demo")
@click.option(
    "--plot", metavar="OUT.png", default="jaxnet-demo.png", show_default=True, help="Where to draw."
)
def command(**o: Any) -> None:
    """Put the kinesin Kip3 on a synthetic mesh of microtubules."""
    options.check_outputs(o)
    net, motor = graphs.filament_mesh(70, length=0.6, seed=2), Motor.preset("kip3")
    length = _FIELD * float(np.mean(net.length))
    models = [motor.model(concentration, length) for concentration in _CONCENTRATIONS]
    omega = float(models[0].omega)
    with ThreadPoolExecutor(1) as pool:  # compiles on a second core meanwhile
        edges = pool.submit(boundaries.densities, net, TASEPLK, {"omega": omega})
        states = [solve(net, model) for model in models]
        click.echo(f"Kip3 at 1 nM on a synthetic mesh, with segments of {length:.2f} µm on average\n")
        click.echo(readable(net, models[0], states[0]) + "\n")
        for concentration, state in zip(_CONCENTRATIONS, states, strict=True):
            flow = float(state.current * motor.speed / motor.step)
            click.echo(
                f"At {concentration:g} nM: density {state.density:.4f}, {flow:.3f} motors/s, "
                f"regime {state.regime}"
            )
        draw(o["plot"], "Kip3 at 1 nM on a synthetic mesh", net, models[0], states[0])
        click.echo(f"\nDensities that bound the regimes at Ω = {omega:.4f}, and their gradients")
        click.echo(boundaries.readable(edges.result()))
    click.echo(f"\nWrote {o['plot']}")
