"""Settings for the tests and for the examples in docstrings."""

import gc
import os
import sys
from pathlib import Path

from tests.flags import QUICK

# Compiling takes most of the time, so workers and subprocesses share what they compile.
os.environ["JAXNET_CACHE"] = str(Path(__file__).parent / ".pytest_cache" / "jaxnet")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # or each worker would claim most of a GPU
os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("XLA_FLAGS", QUICK)  # set it, even to nothing, to test fully optimised code

import jax
import numpy as np
import pytest
from hypothesis import settings
from jaxtyping import install_import_hook

if os.environ.get("CHECK_TYPES"):
    import tests.annotations  # noqa: F401

    install_import_hook("jaxnet", "tests.annotations.checked")

import jaxnet

jaxnet.use_cache()
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")
gc.set_threshold(50_000)  # tracing makes many objects, and few of them are garbage


@pytest.fixture(autouse=True)
def spare_the_collector():
    """What JAX has cached stays for good, and need not be searched for garbage again."""
    yield
    gc.freeze()


@pytest.fixture(autouse=True)
def as_the_reference_says(request, doctest_namespace):
    """The examples in docstrings have the usual imports, and a folder to write in."""
    if isinstance(request.node, pytest.DoctestItem):
        doctest_namespace.update(jax=jax, jnp=jax.numpy, jn=jaxnet, np=np, Path=Path)
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
