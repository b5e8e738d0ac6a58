from pathlib import Path

import jax
import jupytext
import pytest
from matplotlib import pyplot as plt

SLOW = ("2", "5", "6")  # `make docs` runs these too
PATHS = sorted(Path(__file__).parents[1].glob("notebooks/*.py"))


@pytest.mark.parametrize(
    "path", [pytest.param(p, id=p.stem, marks=[pytest.mark.slow] * p.name.startswith(SLOW)) for p in PATHS]
)
def test_runs_and_draws(path, monkeypatch):
    monkeypatch.chdir(path.parent)
    plt.close("all")
    cells = [cell.source for cell in jupytext.read(path).cells if cell.cell_type == "code"]
    with jax.numpy_rank_promotion("allow"):
        exec("\n".join(cells), {})
    assert plt.get_fignums()
    for number in plt.get_fignums():
        plt.figure(number).draw_without_rendering()
