"""All that jaxnet takes from beyond JAX's stable interface, and the choice to do without it.

On the `PLAIN` path none of these names is used. It gives the same numbers, and compiles and runs more slowly.
"""

import logging
import os

PLAIN = os.environ.get("JAXNET_PLAIN", "").strip().lower() not in ("", "0", "no", "off", "false")

try:
    if not PLAIN:
        from jax._src.interpreters.pxla import batched_device_put
        from jax.core import ShapedArray, eval_context, eval_jaxpr
        from jax.experimental.scheduling_groups import xla_metadata_call
        from jax.extend.core import (
            Jaxpr,
            JaxprEqn,
            Literal,
            Primitive,
            Var,
            find_top_trace,
            get_opaque_trace_state,
            jaxpr_as_fun,
        )
        from jax.interpreters.ad import (
            Zero,
            defjvp,
            is_undefined_primal,
            primitive_jvps,
            primitive_transposes,
        )
        from jax.interpreters.batching import bdim_at_front, defvectorized, primitive_batchers
        from jax.interpreters.mlir import LoweringParameters, lower_fun, register_lowering
        from jax.interpreters.partial_eval import dce_jaxpr
        from jaxlib.xla_client import make_cpu_client
except (ImportError, AttributeError) as error:
    PLAIN = True
    logging.getLogger("jaxnet").warning(
        "This JAX lacks a part that makes jaxnet fast, so it will be slower: %s", error
    )
