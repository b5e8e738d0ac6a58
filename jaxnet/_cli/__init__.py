"""The `jaxnet` command."""

import warnings
from typing import Any

import click
import jax

import jaxnet
from jaxnet._checks import ConvergenceError
from jaxnet._cli import boundaries, demo, fit, simulate, solve, sweep


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        """Run in float64, and show the library's errors and warnings as plain messages."""
        jax.config.update("jax_enable_x64", True)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: click.echo(f"Warning: {message}", err=True)
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                raise
            except (ValueError, OSError, ConvergenceError) as error:
                raise click.ClickException(str(error)) from error


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(jaxnet.__version__, prog_name="jaxnet")
def main() -> None:
    """Motor traffic on filament networks: steady states, regimes, simulation and fits."""


for _module in (solve, boundaries, sweep, simulate, fit, demo):
    main.add_command(_module.command)
