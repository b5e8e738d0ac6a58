"""Amira's spatial graphs in ASCII: vertices, edges between them, and the points along each edge."""

import itertools
import re

import numpy as np

from jaxnet import _units
from jaxnet._checks import warn
from jaxnet._files.ledger import listed
from jaxnet._files.traces import TracedFile
from jaxnet._network import Labels, Paths

SIGNATURE = r"\A\s*# *(AmiraMesh|Avizo)|^\s*define +VERTEX +\d"
_NEEDED = ("VertexCoordinates", "EdgeConnectivity", "NumEdgePoints", "EdgePointCoordinates")
_DECLARATION = r"^\s*(\w+) *\{ *\w+(?:\[(\d+)\])? +(\w+) *\} *=? *@(\d+)"
_CHORD = 0.25  # of the shortest edge at a vertex: so far out, a direction is past the jitter of single points


def _sections(text: str, path: str) -> tuple[list[np.ndarray], Labels]:
    """Those needed, and the edges' labels. The header names each, whose numbers follow a line like @3."""
    header, *parts = re.split(r"^@(\d+)[ \t]*$", text, flags=re.MULTILINE)
    data = dict(zip(parts[::2], parts[1::2], strict=True))
    counts = dict(re.findall(r"^\s*define +(\w+) +(\d+)", header, re.MULTILINE))
    found, unused = {}, []
    for owner, width, name, number in re.findall(_DECLARATION, header, re.MULTILINE):
        if name not in _NEEDED and (owner != "EDGE" or width):
            unused.append(repr(name))
        elif owner in counts and name not in found:
            try:
                found[name] = np.array(data[number].split(), float).reshape(
                    int(counts[owner]), int(width or 1)
                )
            except (KeyError, ValueError):
                if name in _NEEDED:
                    raise ValueError(
                        f"{path}: {name} does not hold its {counts[owner]} entries. Export it again."
                    ) from None
                unused.append(repr(name))
    for name in (name for name in _NEEDED if name not in found):
        raise ValueError(f"{path} has no {name}, so it is no spatial graph. Export the traced filaments.")
    if unused := [name for name in dict.fromkeys(unused) if name.strip("'") not in found]:
        warn(f"{path}: Not used: {listed(unused)}.")
    return [found.pop(name) for name in _NEEDED], Labels({name: v[:, 0] for name, v in found.items()})


def _headings(lines: list[np.ndarray], ends: np.ndarray) -> np.ndarray:
    """The direction in which each edge leaves its vertices. End 2k is edge k's first, 2k + 1 its last."""
    paths = Paths.of(lines)
    arc, first, last = paths.arcs()
    shortest = np.full(ends.max() + 1, np.inf)
    np.minimum.at(shortest, ends, (last - first)[:, None])
    tips = np.c_[first, last]
    chords = paths.at(arc, (tips + _CHORD * shortest[ends] * [1, -1]).ravel()) - paths.at(arc, tips.ravel())
    return chords / np.maximum(np.linalg.norm(chords, axis=1, keepdims=True), np.finfo(float).tiny)


def _continuations(lines: list[np.ndarray], ends: np.ndarray, as_listed: bool, path: str) -> dict[int, int]:
    """Pairs of ends, both ways. Two edges alone continue each other; of more, the straightest pairs do."""
    heading, order, partner = (
        _headings(lines, ends),
        np.argsort(ends.ravel(), kind="stable"),
        dict[int, int](),
    )
    opposed = []
    for there in np.split(order, np.flatnonzero(np.diff(ends.ravel()[order])) + 1):
        if not any(there % 2):  # all begin here, as at a pole
            continue
        pairs = list(itertools.combinations(there.tolist(), 2))
        bends = [float(heading[a] @ heading[b]) for a, b in pairs]
        for bend, (a, b) in sorted(zip(bends, pairs, strict=True)):
            onward = a % 2 != b % 2
            if a in partner or b in partner or not (bend < 0 or (onward and len(there) == 2)):
                continue
            if onward or not as_listed:
                partner |= {a: b, b: a}
            elif a % 2:
                opposed.append((a, b))
    for a, b in [pair for pair in opposed if not partner.keys() & set(pair)][:1]:
        warn(
            f"{path}: edges {a // 2} and {b // 2} run head on into vertex {ends.ravel()[a]}, where motors "
            "stop. If they are one filament, reverse one, or give another `polarity`."
        )
    return partner


def _chained(lines: list[np.ndarray], partner: dict[int, int]) -> dict[object, np.ndarray]:
    """Filaments, each from a free end if it has one, and as its first edge is listed if it can be."""
    chains: dict[object, np.ndarray] = {}
    seen: set[int] = set()
    for first in sorted(range(2 * len(lines)), key=lambda end: (end in partner, end % 2)):
        chain, end = [], first
        while end >= 0 and end // 2 not in seen:
            seen.add(end // 2)
            chain.append(lines[end // 2][:: -1 if end % 2 else 1])
            end = partner.get(end ^ 1, -1)
        if chain:
            chains[first // 2] = np.concatenate([*chain, chain[0][: end == first]])
    return chains


def _shared(vertices: np.ndarray, ends: np.ndarray, lines: list[np.ndarray]) -> list[np.ndarray]:
    """The lines, led on to those of their vertices that they share, should their points stop short.

    Where an edge's points run the other way, they say which way it goes, and its `ends` are swapped.
    """
    shared, tips = np.bincount(ends.ravel())[ends] > 1, np.array([line[[0, -1]] for line in lines])
    straight, crossed = (np.linalg.norm(vertices[ends] - v, axis=2).sum(1) for v in (tips, tips[:, ::-1]))
    ends[crossed < straight], shared[crossed < straight] = (
        v[crossed < straight, ::-1] for v in (ends, shared)
    )
    return [
        np.r_[vertices[[u]][:at_u], line, vertices[[v]][:at_v]]
        for line, (u, v), (at_u, at_v) in zip(lines, ends.tolist(), shared.tolist(), strict=True)
    ]


def amira(text: str, path: str, as_listed: bool) -> TracedFile:
    (vertices, ends, counts, points), labels = _sections(text, path)
    if (
        counts.sum() != len(points)
        or counts.min(initial=1) < 1
        or not len(ends)
        or not 0 <= ends.min() <= ends.max() < len(vertices)
    ):
        raise ValueError(f"{path}: its edges do not match its points and vertices. Export it again.")
    if found := re.search(r"^\s*TransformationMatrix((?: +[-+.\deE]+){16})", text, re.MULTILINE):
        matrix = np.array(found[1].split(), float).reshape(
            4, 4
        )  # it acts on rows, with the shift in the last
        vertices, points = (v @ matrix[:3, :3] + matrix[3, :3] for v in (vertices, points))
    ends, lines = ends.astype(int), np.split(points, np.cumsum(counts.astype(int))[:-1])
    stated = re.search(r'\bUnits\s*\{\s*Coordinates +"([^"]*)"', text)
    lone = np.delete(vertices, ends.ravel(), 0)
    lines = _shared(vertices, ends, lines)
    partners = _continuations(lines, ends, as_listed, path)
    edges = _chained([np.full(len(line), k) for k, line in enumerate(lines)], partners)
    unit = (_units.length_name(stated[1]) or stated[1]) if stated else None
    marks = labels.picked(np.r_[*edges.values()])
    return TracedFile({0: _chained(lines, partners)}, "unstated", unit, lone, labels={0: marks})
