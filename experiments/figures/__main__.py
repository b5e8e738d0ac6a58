"""Draws all figures, or those whose numbers are given, into out/figures. --paper uses the paper's sizes."""

import importlib
import multiprocessing
import os
import pkgutil
import sys
import time
from pathlib import Path

import jax

from experiments import figures

FOLDER = Path("out/figures")


def draw(name):
    jax.config.update("jax_compilation_cache_dir", str(FOLDER.parent / "compiled"))
    began = time.perf_counter()
    importlib.import_module(f"experiments.figures.{name}").draw().savefig(FOLDER / f"{name}.png", dpi=110)
    return f"{FOLDER / name}.png  {time.perf_counter() - began:.0f} s"


if __name__ == "__main__":
    FOLDER.mkdir(parents=True, exist_ok=True)
    wanted = [int(word) for word in sys.argv[1:] if word != "--paper"]
    names = [
        module.name for module in pkgutil.iter_modules(figures.__path__) if module.name.startswith("fig")
    ]
    names = [name for name in names if not wanted or int(name[3:5]) in wanted]
    # A worker can only import its function from a module that has a name.
    task = importlib.import_module("experiments.figures.__main__").draw
    with multiprocessing.get_context("spawn").Pool(min(os.cpu_count(), 4)) as pool:
        for line in pool.imap_unordered(task, names):
            print(line, flush=True)
