"""`jaxnet fit`."""

import warnings
from typing import Any

import click
import jax.numpy as jnp
import numpy as np

from jaxnet import Fit, Motor, fit
from jaxnet._cli import experiments, options
from jaxnet._cli.experiments import Experiment
from jaxnet._files import saved_fits, units
from jaxnet._files.measurements import Measurements
from jaxnet._files.writing import to_json
from jaxnet._fitting.result import POOR
from jaxnet._models.motor import known_rates

_OTHER_UNITS = {"scale": "counts", "background": "counts", "plus_end": "µm", "blur": "µm"}
_PER_CONCENTRATION = ("attachment", "entry")


def _kind(table: Measurements) -> str:
    for quantity, kind in (("jam", "jam"), ("concentration", "motility"), ("x", "profile")):
        if table.has(quantity):
            return kind
    raise ValueError(
        f"{table.table.path} has no column for a position (x), a concentration or a jam length; its columns "
        f"are {', '.join(table.table.header) or 'unnamed'}. Name one, as in --column x=NAME or --column x=1."
    )


def _free(experiment: Experiment, o: options.Options) -> list[str]:
    fixed = options.pairs(o["rates"], "--set")
    asked = [name.strip() for name in (o["free"] or "").split(",") if name.strip()]
    for name in asked:
        if name not in experiment.guesses:
            raise ValueError(
                f"--free: {name!r} cannot be fitted here. Choose from {', '.join(experiment.guesses)}."
            )
    return list(dict.fromkeys([*(name for name in experiment.free if name not in fixed), *asked]))


def _fit(
    experiment: Experiment, motor: Motor, free: list[str], starts: int
) -> tuple[Fit, Motor, dict[str, Any], list[str]]:
    """The fit, the motor that it finds, its prediction, and whether it needs each mechanism."""
    data = {label: column.values for label, column in experiment.data.items()}
    sigma: Any = {label: column.errors for label, column in experiment.data.items()}
    if bare := [label for label, errors in sigma.items() if errors is None]:
        if len(sigma) > 1:
            raise ValueError(
                f"The {bare[0]} has no column of errors, which weigh it against the others: add one."
            )
        sigma = None

    def moved(params: dict[str, Any]) -> Motor:
        return motor.replace(**{name: value for name, value in params.items() if name in Motor.units})

    def predict(params: dict[str, Any]) -> dict[str, Any]:
        return experiment.predict(moved(params), experiment.guesses | params)

    def whitened(values: dict[str, Any]) -> dict[str, Any]:
        """In units of the errors, with what each point's noise shares with the last taken out."""
        r, scaled = (
            experiment.correlation,
            {label: jnp.asarray(v) / sigma[label] for label, v in values.items()},
        )
        return {k: jnp.r_[v[:1], (v[1:] - r * v[:-1]) / np.sqrt(1 - r * r)] for k, v in scaled.items()}

    start = {name: experiment.guesses[name] for name in free}
    bounds: dict[str, Any] = {name: (None, None) for name in ("background", "plus_end") if name in free}
    problem: Any = (predict, start, data, sigma)
    if experiment.correlation:
        problem = (lambda params: whitened(predict(params)), start, whitened(data), 1.0)
    function, _, *measured = problem
    settings: dict[str, Any] = {"starts": starts, "max_steps": 1000}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Poor fit")  # the summary says so
        result, verdicts = fit(function, start, *measured, bounds=bounds, **settings), []
        for name, words in (pair for pair in experiment.mechanisms if pair[0] in free):
            # Bounds that pin the rate to nothing keep the compiled fit.
            nothing = 1e-20 * start[name]
            limits = bounds | {name: (0, 2 * nothing)}
            other = fit(
                function,
                start | {name: nothing},
                *measured,
                bounds=limits,
                profile=False,
                throw=False,
                **settings,
            )
            rise = max(other.chi2 - result.chi2, 0) * (1 if sigma else result.dof / result.chi2)
            verdict = "the data need it" if rise > 3.84 else "the data do not need it"
            verdicts.append(
                f"Without {words}, χ² rises by {rise:.1f}: {verdict if other.converged else 'not converged'}."
            )
    return result, moved(result.params), predict(result.params), verdicts


def _draw(path: str, experiment: Experiment, prediction: dict[str, Any], result: Fit) -> None:
    from matplotlib.figure import Figure

    from jaxnet import plot
    from jaxnet._plots import style

    figure = Figure(figsize=(2 + 4 * len(prediction), 5), layout="constrained")
    for ax, (label, column) in zip(
        figure.subplots(1, len(prediction), squeeze=False)[0], experiment.data.items(), strict=True
    ):
        plot.fitted(experiment.x, column.values, column.errors, prediction[label], ax).set_ylabel(label)
        ax.child_axes[0].set_xlabel(experiment.x_label)
    figure.suptitle(
        f"χ² = {result.chi2:.3g} on {result.dof} degrees of freedom"
        + ": a poor fit" * (result.p_value < POOR)
    )
    style.save(figure, path)


@click.command("fit")
@options.file_options
@click.option(
    "--observable", type=click.Choice(list(experiments.KINDS)), help="By default, from the headers."
)
@options.motor_options
@click.option("--free", metavar="NAME,..", help="Fit these too. Use --set to hold a rate fixed.")
@click.option(
    "--column", "columns", multiple=True, metavar="QUANTITY=NAME", help="Which column holds a quantity."
)
@click.option(
    "--unit", "units", multiple=True, metavar="QUANTITY=UNIT", help="A column's unit: x=um, or x=133nm."
)
@click.option("--length", metavar="2.8um", help="Profile: the filament's length.")
@click.option("--plus-end", type=click.Choice(["left", "right"]), help="Profile: at small x, or at large x.")
@click.option("--blur", metavar="73nm", help="Profile: σ of the microscope. Without it, fitted.")
@click.option("--range", metavar="FROM:TO", help="Profile: use only these x, in µm.")
@click.option(
    "--align/--no-align", default=True, help="Profile: align the filaments on their plus-end peaks."
)
@click.option(
    "--starts", type=click.IntRange(1), default=8, show_default=True, help="Starting points to try."
)
@click.option("--save", metavar="OUT.json", help="Save the fit, for `jaxnet solve --motor`.")
@options.json_option
@options.plot_option
def command(**o: Any) -> None:
    """Fit a motor's rates to the measurements in FILE."""
    options.check_outputs(o)
    given = options.pairs(o["columns"], "--column"), options.pairs(o["units"], "--unit")
    table = Measurements(o["file"], *given, **{name: o[name] for name in ("encoding", "decimal", "sheet")})
    kind, motor = o["observable"] or _kind(table), options.motor(o)
    concentration = units.quantity(o["concentration"] or "1", "concentration", "--concentration")
    if not concentration > 0:
        raise ValueError("--concentration must be above zero.")
    experiment = experiments.KINDS[kind](table, motor, concentration, o)
    free, unit = _free(experiment, o), Motor.units | _OTHER_UNITS
    # At an unknown concentration, only the product of a rate per nM and the concentration is found.
    products = [] if o["concentration"] or kind == "motility" else list(_PER_CONCENTRATION)
    for name in (name for name in products if name not in free and getattr(motor, name)):
        raise ValueError(f"The motor's `{name}` is per nM, so holding it fixed needs --concentration.")
    unit |= dict.fromkeys(products, "1/s")
    result, motor, prediction, verdicts = _fit(experiment, motor, free, o["starts"])

    notes = [*experiment.notes, *verdicts]
    notes += [
        "Without --concentration, attachment and entry are per second, and --motor cannot reuse them."
    ] * bool(products)
    fixed = {name: value for name, value in known_rates(motor).items() if name not in free}
    report = {
        "observable": kind,
        "motor": {name: value for name, value in known_rates(motor).items() if name not in products},
        "fixed": fixed,
        "units": {name: unit[name] for name in (*free, *fixed)},
        **{
            name: getattr(result, name) for name in ("params", "stderr", "intervals", "labels", "correlation")
        },
        **{
            name: getattr(result, name)
            for name in ("chi2", "dof", "p_value", "converged", "undetermined", "at_bound")
        },
        "poor_fit": result.p_value < POOR,
        "notes": notes,
    }
    held = ", ".join(f"{name} {value:.4g} {unit[name]}".rstrip() for name, value in fixed.items())
    readable = "\n".join([result.summary(unit), *[f"Held fixed: {held}."] * bool(held), *notes])
    with options.printed_last(to_json(report) if o["as_json"] else readable):
        if o["save"]:
            saved_fits.save(o["save"], report)
        if o["plot"]:
            _draw(o["plot"], experiment, prediction, result)
