"""`read_network` on a synthetic edge list of 10⁶ rows, beside `pandas.read_csv` on the same file."""

import functools
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import jaxnet as jn
from experiments.benchmarks.timing import begin, by_turns, row

if __name__ == "__main__":
    begin("Table", "jaxnet, s", "pandas, s", "Ratio")
    rng = np.random.default_rng(0)
    ends = pd.DataFrame(rng.integers(200_000, size=(10**6, 2)), columns=["source", "target"])
    lengths = ends.assign(length=0.1 + rng.random(len(ends)))
    tables = {
        "Whole numbers": (ends, {}),
        "With lengths": (lengths, {}),
        "With decimal commas": (lengths, {"sep": ";", "decimal": ","}),
        "Names as text": (("j" + ends.astype(str)).assign(length=lengths.length), {}),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, (table, options) in tables.items():
            table.to_csv(path := Path(folder) / "edges.csv", index=False, **options)
            ours, theirs = by_turns(
                functools.partial(
                    lambda *given: jn.read_network(*given).source,
                    path,
                    "length" if "length" in table else None,
                ),
                functools.partial(pd.read_csv, path, **options),
            )
            row(name, ours, theirs, ours / theirs)
