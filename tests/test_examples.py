"""Runs every example in the README and the docs. The site runs the Python of the tutorials, with pictures."""

import ast
import re
import shlex
from pathlib import Path

import jax
import networkx as nx
import numpy as np
import pytest
import tifffile
from click.testing import CliRunner

from jaxnet._cli import main
from tests.support import REGULAR

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Synthetic stand-ins for the files that the examples name."""
    monkeypatch.chdir(tmp_path)
    nx.write_graphml(REGULAR.replace(length=1.0).to_networkx(), "cell.graphml")
    Path("neuron.swc").write_text("1 1 0 0 0 5 -1\n2 2 0 9 0 1 1\n")
    rows = "".join(f"{c},{0.4 / (1 + c)},0.01,10,1\n" for c in (0.5, 1, 2, 4))
    Path("motility.csv").write_text("concentration_nM,speed_um_s,speed_err,lifetime_s,lifetime_err\n" + rows)
    Path("cell.csv").write_text("id,x (um),y (um),tau\na,1,2,0\na,5,2,0\nb,2,1,1\nb,2,4,1\n")
    Path("mix.toml").write_text(*blocks(ROOT / "docs" / "mixtures.md", "toml"))
    rng, (y, x) = np.random.default_rng(0), np.mgrid[:50, :70] / 10
    ridges = np.exp(-((y - 2) ** 2) / 0.03) * (abs(x - 3) < 2) + np.exp(-((x - 2) ** 2) / 0.03) * (
        abs(y - 2.5) < 1.5
    )
    for name, light in ("cell.tif", ridges), ("kymograph.tif", x * y * (x < 6)):
        counts, calibration = (
            rng.poisson(20 + 100 * light).astype(np.uint16),
            {"unit": "um", "finterval": 1.0},
        )
        tifffile.imwrite(name, counts, imagej=True, resolution=(10, 10), metadata=calibration)
    frames = [(k, 20 * k + n, 0.1 * k + 0.16 * n) for k in range(30) for n in range(rng.integers(3, 15))]
    rows = "".join(f"{k},{0.2 * frame:.1f},{place + rng.normal(0, 0.02)}\n" for k, frame, place in frames)
    Path("tracks.csv").write_text("track,time (s),position (um)\n" + rows)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") and "tutorial" not in page.name],
    ids=lambda page: page.name,
)
def test_python(page, capsys):
    with jax.numpy_rank_promotion("allow"):
        exec("\n".join(blocks(page, "python")), {"__name__": "example"})
    for shown in blocks(page, "output"):
        assert capsys.readouterr().out.split() == shown.split()


@pytest.mark.parametrize(
    "line",
    [
        line
        for page in PAGES
        for block in blocks(page, "sh")
        for line in block.splitlines()
        if line.startswith("jaxnet ")
    ],
)
def test_command(line):
    result = CliRunner().invoke(main, shlex.split(line, comments=True)[1:], catch_exceptions=False)
    assert result.exit_code == 0, result.output


def test_links_lead_somewhere():
    for page in PAGES:
        for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8")):
            assert (page.parent / link).exists(), f"{page.name}: {link}"


def test_no_example_hides_in_a_block_that_is_not_run():
    fences = {fence for page in PAGES for fence in re.findall(r"^```(\w+)", page.read_text("utf-8"), re.M)}
    assert fences == {"python", "output", "sh", "toml", "bibtex"}


def test_the_messages_that_are_explained_exist():
    trees = [ast.parse(path.read_text("utf-8")) for path in ROOT.glob("jaxnet/**/*.py")]
    said = "\n".join(
        str(node.value) for tree in trees for node in ast.walk(tree) if type(node) is ast.Constant
    )
    quoted = re.findall(r'^\| "(.*?)" \|', (ROOT / "docs" / "errors.md").read_text("utf-8"), re.M)
    assert quoted
    assert [words for words in quoted if words not in said] == []
