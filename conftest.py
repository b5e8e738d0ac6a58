"""Settings for the tests and for the examples in docstrings."""

import os
from importlib.metadata import version
from pathlib import Path

# Compiling takes most of the time, so workers and subprocesses share what they compile.
os.environ["JAXNET_CACHE"] = str(Path(__file__).parent / ".pytest_cache" / "jaxnet")
os.environ["MPLBACKEND"] = "Agg"
# These flags make it four times faster. Set XLA_FLAGS, even to nothing, to test fully optimised code.
QUICK = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
os.environ.setdefault(
    "XLA_FLAGS", QUICK + " --xla_cpu_use_fusion_emitters=false" * version("jax").startswith("0.10.")
)

import jax
from hypothesis import settings

import jaxnet

jaxnet.use_cache()
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")
