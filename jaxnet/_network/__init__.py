"""Directed multigraphs of filaments. Knows nothing of models."""

from jaxnet._network.network import (
    Network,
    assemble,
    check_size,
    find_junctions,
    stranded_junction,
    wiring_of,
    with_free_ends,
)
from jaxnet._network.wiring import Wiring

__all__ = [
    "Network",
    "Wiring",
    "assemble",
    "check_size",
    "find_junctions",
    "stranded_junction",
    "wiring_of",
    "with_free_ends",
]
