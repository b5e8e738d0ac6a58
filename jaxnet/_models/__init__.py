"""Segment laws with their parameters, behind the one interface that the solver knows."""

from jaxnet._models.base import (
    Model,
    Seen,
    branches,
    corrected,
    finite_current,
    finite_flow,
    is_built_in,
    lattice_rates,
    mean_current,
    refined_phase,
    site_exchange,
    sloped_branches,
)
from jaxnet._models.parameters import (
    optional_parameters,
    parameter_names,
    parameters_of,
    prepared,
    with_parameters,
)
from jaxnet._models.problem import build, check_types, faults, negligible_exchange, start_densities

__all__ = [
    "Model",
    "Seen",
    "branches",
    "build",
    "check_types",
    "corrected",
    "faults",
    "finite_current",
    "finite_flow",
    "is_built_in",
    "lattice_rates",
    "mean_current",
    "negligible_exchange",
    "optional_parameters",
    "parameter_names",
    "parameters_of",
    "prepared",
    "refined_phase",
    "site_exchange",
    "sloped_branches",
    "start_densities",
    "with_parameters",
]
