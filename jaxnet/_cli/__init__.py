"""The `jaxnet` command."""

import codecs
import contextlib
import gc
import io
import sys
import warnings
from typing import Any

import click
import jax

import jaxnet
from jaxnet._checks import ConvergenceError, warn
from jaxnet._cli import boundaries, demo, evolve, fit, render, simulate, solve, sweep

_HANDING_OVER = "jax_cpu_enable_async_dispatch"  # to another thread
_SPELLED = {"Ω": "Omega", "χ": "chi", "σ": "sigma", "ρ": "rho", "²": "^2", "→": "->", "±": "+/-", "µ": "u"}


def _spell(error: Any) -> tuple[str, int]:
    """Stands in for the characters that the output's encoding lacks."""
    lacking = error.object[error.start : error.end]
    return "".join(_SPELLED.get(c) or ascii(c)[1:-1] for c in lacking), error.end


class _Commands(click.Group):
    def main(self, *arguments: Any, **options: Any) -> Any:
        gc.freeze()  # else Python searches all that is imported for garbage, which takes half a second
        codecs.register_error("jaxnet-spell", _spell)
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="jaxnet-spell")
        return super().main(*arguments, **options)

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        """Click keeps the last of a repeated option without a word."""
        name, command, rest = super().resolve_command(ctx, args)
        if command and not ctx.resilient_parsing:
            with contextlib.suppress(click.UsageError):  # the command itself will say
                given = command.make_parser(click.Context(command)).parse_args(list(rest))[2]
                for option in (o for o in dict.fromkeys(given) if given.count(o) > 1 and not o.multiple):
                    warn(f"{option.opts[0]} is given more than once, and the last is taken.")
        return name, command, rest

    def invoke(self, ctx: click.Context) -> object:
        """Show the library's errors and warnings without a traceback."""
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
@click.option("--no-cache", is_flag=True, help="Keep no compiled code between runs. Or set JAXNET_CACHE=off.")
@click.option("--precision", type=click.Choice(["32", "64"]), help="Bits. By default 64, and 32 on a TPU.")
def main(no_cache: bool, precision: str | None) -> None:
    """Motor traffic on filament networks: steady states, regimes, simulation and fits."""
    if click.get_current_context().invoked_subcommand == "fit" and _HANDING_OVER in jax.config.values:
        jax.config.update(_HANDING_OVER, False)  # a fit waits for each of its many small programs anyway
    jax.config.update("jax_enable_x64", precision == "64" if precision else jax.default_backend() != "tpu")
    jaxnet.use_cache(not no_cache)


for _module in (solve, boundaries, sweep, simulate, evolve, fit, render, demo):
    main.add_command(_module.command)
