"""With these XLA_FLAGS, compiling is four times faster. The tests and most notebooks do little else."""

from importlib.metadata import version

QUICK = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
QUICK += " --xla_cpu_use_fusion_emitters=false" * version("jax").startswith("0.10.")
