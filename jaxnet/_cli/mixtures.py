"""The mixture that the options describe: by a TOML file or by repeating --motor; and its report."""

from collections.abc import Sequence
from pathlib import Path

from jaxnet import Mixture, Network, _units, observables
from jaxnet._cli.options import note, number, pairs
from jaxnet._laboratory.mixture_file import read_mixture
from jaxnet._laboratory.result import load_motor
from jaxnet._lattice.tally import Run
from jaxnet._meanfield.state import State
from jaxnet._models.motor import Bath, Motor, mixed_conditions
from jaxnet._types import Options

SUFFIX = ".toml"


def is_given(o: Options) -> bool:
    return isinstance(o["motor"], tuple) or str(o["motor"]).lower().endswith(SUFFIX)


def _motor(name: str) -> Motor:
    found, cautions = load_motor(name)
    for caution in filter(None, (*cautions, mixed_conditions(found))):
        note(f"Warning: {caution}")
    return found


def _repeated(o: Options) -> Mixture:
    names = [Path(text).stem for text in o["motor"]]
    amounts = (
        o["concentration"] if isinstance(o["concentration"], tuple) else (o["concentration"],) * len(names)
    )
    if any(text.lower().endswith(SUFFIX) for text in o["motor"]) or len(set(names)) < len(names):
        raise ValueError(f"--motor takes different motors, or else one {SUFFIX} file that lists all kinds.")
    if len(amounts) != len(names) or not all(amounts):
        raise ValueError("Give --concentration once for all motors, or once for each --motor.")
    numbers = [_units.quantity(text, "concentration", "--concentration") for text in amounts]
    baths = (
        Bath(_motor(text), amount, volume=o["volume"])
        for text, amount in zip(o["motor"], numbers, strict=True)
    )
    return Mixture(dict(zip(names, baths, strict=True)))


def chosen(o: Options, net: Network) -> Mixture:
    """--set RATE=VALUE acts on every motor, and --set KIND.RATE=VALUE on one."""
    unused = ["model", "density", "q", "omega", *["concentration", "volume"] * isinstance(o["motor"], str)]
    for name in (name for name in unused if o.get(name) is not None):
        raise ValueError(
            f"--{name} does not apply to this mixture, whose kinds have their own: leave it out."
        )
    if not (o["unit"] or _units.recognised(net.unit or "", "length")):
        raise ValueError(
            "Motors need --length-unit, the size of one unit of the network's lengths, as in 1um."
        )
    found = read_mixture(o["motor"], _motor) if isinstance(o["motor"], str) else _repeated(o)
    kinds, unit = found.kinds, o["unit"] and _units.quantity(o["unit"], "length", "--length-unit")
    baths = {name: kind for name, kind in kinds.items() if isinstance(kind, Bath)}
    changes = [
        (*key.rpartition(".")[::2], number(v, f"--set {key}"))
        for key, v in pairs(o["rates"], "--set").items()
    ]
    for name in {name for name, *_ in changes} - {"", *map(str.lower, baths)}:
        raise ValueError(f"--set names {name!r}, which is no motor here. Choose from {', '.join(baths)}.")
    for name, bath in baths.items():
        rates = {rate: value for kind, rate, value in sorted(changes) if kind in ("", name.lower())}
        kinds[name] = Bath(bath.motor.replace(**rates), bath.concentration, unit, volume=bath.volume)
    return Mixture(kinds, found.switching)


def of_kinds(
    net: Network, model: Mixture | Bath, result: Run | State, fields: Sequence[str]
) -> dict[str, dict[str, float]]:
    """What a report says of each, with these `fields` of its result."""
    counted = all(own.events() for own in result.kinds.values())
    moved = observables.motility(model, net, result) if counted else {}
    return {
        name: {"motors": own.by_filament(net).motors.sum().item()}
        | {
            field: value
            for field in (*fields, "free_concentration")
            if (value := getattr(own, field)) is not None
        }
        | (moved[name]._asdict() if name in moved else {})
        for name, own in result.kinds.items()
    }


def line_of(name: str, own: dict[str, float]) -> str:
    line = f"{name}: {own['motors']:.4g} bound"
    if "speed" in own:
        line += ", {speed:.3g} µm/s, runs of {run_length:.3g} µm and {dwell_time:.3g} s".format(**own)
        line += f", {own['paused']:.0%} paused" * bool(own["paused"])
        line += f", current in doubt by {own.get('doubt', 0):.0%}" * ("doubt" in own)
    return line + f", {own.get('free_concentration', 0):.4g} nM free" * ("free_concentration" in own) + "\n"
