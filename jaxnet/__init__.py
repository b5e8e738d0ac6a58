"""Motor traffic on filament networks: exclusion processes in JAX."""

import importlib
from types import ModuleType

from jaxnet import graphs, lattice, observables, segment, theory
from jaxnet._boundaries.boundaries import Boundaries, OmegaBoundary, omega_boundary, regime_boundaries
from jaxnet._checks import ConvergenceError
from jaxnet._compiled import source as _source
from jaxnet._compiled import use_cache
from jaxnet._engines import evolve, solve
from jaxnet._evolution.film import Film
from jaxnet._expected.expect import expect
from jaxnet._files.filaments import read_filaments
from jaxnet._files.networks import read_network
from jaxnet._fitting.fit import fit
from jaxnet._fitting.result import Fit
from jaxnet._laboratory.fit_motor import fit_motor
from jaxnet._laboratory.precision import precision
from jaxnet._laboratory.reading import read_measurements
from jaxnet._laboratory.result import read_fit
from jaxnet._lattice.simulate import simulate
from jaxnet._lattice.tally import Run
from jaxnet._laws.lambertw import lambertw, lambertw_log
from jaxnet._laws.phases import PHASES, REGIMES
from jaxnet._meanfield.state import State
from jaxnet._models.base import Model
from jaxnet._models.exclusion import PASEP, TASEP, TASEPLK
from jaxnet._models.mixture import Mixture, Obstacle
from jaxnet._models.motor import Motor
from jaxnet._network import Network
from jaxnet._sweeps.sweep import sweep

_source.remember()
__version__ = "0.1.0"
__all__ = [
    "PASEP",
    "PHASES",
    "REGIMES",
    "TASEP",
    "TASEPLK",
    "Boundaries",
    "ConvergenceError",
    "Film",
    "Fit",
    "Mixture",
    "Model",
    "Motor",
    "Network",
    "Obstacle",
    "OmegaBoundary",
    "Run",
    "State",
    "evolve",
    "expect",
    "fit",
    "fit_motor",
    "graphs",
    "lambertw",
    "lambertw_log",
    "lattice",
    "observables",
    "omega_boundary",
    "precision",
    "read_filaments",
    "read_fit",
    "read_measurements",
    "read_network",
    "regime_boundaries",
    "segment",
    "simulate",
    "solve",
    "sweep",
    "theory",
    "use_cache",
]


def __getattr__(name: str) -> ModuleType:
    """`jaxnet.plot` loads Matplotlib, so it is imported on first use."""
    if name == "plot":
        return importlib.import_module("jaxnet.plot")
    raise AttributeError(f"module 'jaxnet' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), "plot"})
