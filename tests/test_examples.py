"""Runs every example in the README and the docs."""

import re
import shlex
from pathlib import Path

import jax
import networkx as nx
import pytest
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


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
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
