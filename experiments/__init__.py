"""Benchmarks, validation and the paper's figures. Run each as `python -m experiments.FOLDER.NAME`."""

import jax

jax.config.update("jax_enable_x64", jax.default_backend() != "tpu")  # which has no float64
