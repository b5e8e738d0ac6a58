"""Amira's spatial graphs in ASCII: vertices, edges between them, and the points along each edge."""

import re

import numpy as np

from jaxnet._files import units
from jaxnet._files.traces import Traces

SIGNATURE = r"\A\s*# *(AmiraMesh|Avizo)"
_NEEDED = ("VertexCoordinates", "EdgeConnectivity", "NumEdgePoints", "EdgePointCoordinates")


def _sections(text: str, path: str) -> list[np.ndarray]:
    """The header names each section, whose numbers follow a line such as @3."""
    header, *parts = re.split(r"^@(\d+)[ \t]*$", text, flags=re.MULTILINE)
    data, found = dict(zip(parts[::2], parts[1::2], strict=True)), []
    for name in _NEEDED:
        declared = re.search(
            rf"^\s*(\w+) *\{{ *\w+(?:\[(\d)\])? +{name} *\}} *=? *@(\d+)", header, re.MULTILINE
        )
        count = declared and re.search(rf"^\s*define +{declared[1]} +(\d+)", header, re.MULTILINE)
        if not declared or not count:
            raise ValueError(f"{path} has no {name}, so it is no spatial graph. Export the traced filaments.")
        try:
            found.append(
                np.array(data[declared[3]].split(), float).reshape(int(count[1]), int(declared[2] or 1))
            )
        except (KeyError, ValueError):
            raise ValueError(
                f"{path}: {name} does not hold its {count[1]} entries. Export it again."
            ) from None
    return found


def _chained(lines: list[np.ndarray], ends: np.ndarray, vertices: int) -> dict[object, np.ndarray]:
    """Edges are one filament where one simply continues another."""
    leaving, arriving = (np.bincount(column, minlength=vertices) for column in ends.T)
    onward = {u: k for k, u in enumerate(ends[:, 0].tolist()) if leaving[u] == arriving[u] == 1}
    chains: dict[object, np.ndarray] = {}
    seen: set[int] = set()
    for first in sorted(range(len(lines)), key=lambda k: ends[k, 0] in onward):
        chain, edge = [], first
        while edge is not None and edge not in seen:
            seen.add(edge)
            chain.append(lines[edge])
            edge = onward.get(ends[edge, 1])  # type: ignore[assignment]
        if chain:
            chains[first] = np.concatenate(chain)
    return chains


def amira(text: str, path: str) -> Traces:
    vertices, ends, counts, points = _sections(text, path)
    if counts.sum() != len(points) or not len(ends) or not 0 <= ends.min() <= ends.max() < len(vertices):
        raise ValueError(f"{path}: its edges do not match its points and vertices. Export it again.")
    if found := re.search(r"^\s*TransformationMatrix((?: +[-+.\deE]+){16})", text, re.MULTILINE):
        matrix = np.array(found[1].split(), float).reshape(
            4, 4
        )  # it acts on rows, with the shift in the last
        vertices, points = (v @ matrix[:3, :3] + matrix[3, :3] for v in (vertices, points))
    ends, lines = ends.astype(int), np.split(points, np.cumsum(counts.astype(int))[:-1])
    unit = re.search(r'\bUnits\s*\{\s*Coordinates +"([^"]*)"', text)
    lone = np.delete(vertices, ends.ravel(), 0)
    return Traces(
        {0: _chained(lines, ends, len(vertices))}, "unstated", unit and units.length_name(unit[1]), lone
    )
