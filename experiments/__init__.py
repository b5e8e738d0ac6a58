"""Benchmarks, validation and the paper's figures. Run each as `python -m experiments.FOLDER.NAME`."""

import os

import jax

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # several processes may share a GPU
jax.config.update("jax_enable_x64", jax.default_backend() != "tpu")  # which has no float64
