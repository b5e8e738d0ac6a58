"""Exclusion processes on networks, in JAX."""

from jaxnet import graphs, segment
from jaxnet._checks import ConvergenceError
from jaxnet._laws.lambertw import lambertw, lambertw_log
from jaxnet._laws.phases import PHASES, REGIMES
from jaxnet._meanfield.solve import solve
from jaxnet._meanfield.state import State
from jaxnet._models.base import Model
from jaxnet._models.langmuir import TASEPLK
from jaxnet._models.pasep import PASEP
from jaxnet._models.tasep import TASEP
from jaxnet._network.network import Network
from jaxnet._lattice.simulate import simulate
from jaxnet._lattice.tally import Run
from jaxnet import theory
from jaxnet._analysis.boundaries import Boundaries, OmegaBoundary, omega_boundary, regime_boundaries
from jaxnet._analysis.sweep import sweep
