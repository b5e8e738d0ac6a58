"""The programs of `experiments.programs` on the device that JAX finds, in float32. Arguments pick some."""

import sys

import jax

from experiments import programs
from experiments.benchmarks.timing import begin, first_and_best, row

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", False)
    begin("Program", "First call, s", "Compiled, s")
    for name, function, arguments in programs.chosen(sys.argv[1:]):
        row(name, *first_and_best(jax.tree_util.Partial(jax.jit(function), *arguments), repeats=2))
