"""Directed multigraphs of filaments. Knows nothing of models."""

from jaxnet._network.access import (
    bare_lane,
    find_junctions,
    labels_of,
    mean_length,
    microns,
    mixed_features,
    origin_of,
    patches_of,
    paths_of,
    segments_along,
    shortest_filament,
    stranded_junction,
    wiring_of,
    with_free_ends,
    with_labels,
    with_origin,
    with_paths,
)
from jaxnet._network.arguments import check_size
from jaxnet._network.labels import Labels
from jaxnet._network.network import Network, assemble, meshed
from jaxnet._network.paths import Paths
from jaxnet._network.wiring import Wiring

__all__ = [
    "Labels",
    "Network",
    "Paths",
    "Wiring",
    "assemble",
    "bare_lane",
    "check_size",
    "find_junctions",
    "labels_of",
    "mean_length",
    "meshed",
    "microns",
    "mixed_features",
    "origin_of",
    "patches_of",
    "paths_of",
    "segments_along",
    "shortest_filament",
    "stranded_junction",
    "wiring_of",
    "with_free_ends",
    "with_labels",
    "with_origin",
    "with_paths",
]
