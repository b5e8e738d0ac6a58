"""Compile `experiments.programs` for a TPU v5e and an H100, without either. Arguments pick programs.

Run it by `make accelerators`. Nothing is executed, so every figure but the time to compile is an estimate.
"""

import os

# Before JAX is imported: libtpu would otherwise ask a cloud's metadata server what machine this is.
os.environ |= {
    "JAX_PLATFORMS": "cpu",
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
    "TPU_LOG_DIR": "disabled",
}

import math
import re
import sys
import time
from typing import NamedTuple
from unittest import mock

import jax
from jax.experimental.topologies import get_topology_desc

from experiments import programs
from experiments.benchmarks.timing import row
from jaxnet import _resources

H100 = {  # NVIDIA's figures for the 80 GB SXM card, under the names of XLA's GpuDeviceInfoProto
    "cuda_compute_capability": "{major: 9}",
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 3350 * 10**9,
    "l2_cache_size": 50 * 2**20,
    "shared_memory_per_core": 228 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
COMPUTATION = re.compile(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
OPERATION = re.compile(r"= \(?\w+\[([\d,]*)\].*? ([a-z][\w-]*)\(")
LAUNCHED = {"fusion", "custom-call", "copy", "sort"}


class Cost(NamedTuple):
    """Of one pass of a loop, with all its branches and without the loops inside it."""

    kernels: int = 0
    cycles: int = 0  # the TPU compiler's estimate, which leaves out the gathers and scatters
    gathered: int = 0  # the elements that those give
    singly: int = 0  # the elements that they fetch or place one by one, and not as whole rows
    copied: int = 0


def total(costs):
    return Cost(*map(sum, zip(Cost(), *costs, strict=True)))


def size(shape):
    return math.prod(int(extent) for extent in shape.split(",") if extent)


def singly(text):
    """What the gathers and scatters in a fused computation move, if no window has more than one element."""
    count = 0
    for line in text.splitlines():
        if "offset_dims={}" in line:
            count += size(OPERATION.search(line)[1])
        elif "update_window_dims={}" in line:
            updates = re.search(r"scatter\(.*?%([\w.-]+)\)", line)[1]
            count += size(re.search(rf"%{re.escape(updates)} = \w+\[([\d,]*)\]", text)[1])
    return count


def walk(computations, name, depth):
    """The cost of a computation, and the depth and cost of every loop within it."""
    costs, loops = [], []
    for line in computations[name].splitlines():
        shape, kind = found.groups() if (found := OPERATION.search(line)) else ("", "")
        inner = re.findall(
            r"%([\w.-]+)", "".join(re.findall(r"(?:body|calls|_computations?)=(\{.*?\}|\S+)", line))
        )
        if kind == "while":
            cost, within = walk(computations, inner[0], depth + 1)
            loops += [(depth + 1, cost), *within]
        elif kind in ("conditional", "call"):
            for cost, within in (walk(computations, branch, depth) for branch in inner):
                costs.append(cost)
                loops += within
        elif kind in LAUNCHED:
            cycles = re.search(r'estimated_cycles":"(\d{1,15})"', line)  # a longer number means unknown
            indexed = "kind=kCustom" in line and not cycles
            alone = singly(computations[inner[0]]) if indexed else 0
            counts = (
                int(cycles[1]) if cycles else 0,
                indexed * size(shape),
                alone,
                (kind == "copy") * size(shape),
            )
            costs.append(Cost(1, *counts))
    return total(costs), loops


def loops_of(text):
    return walk(dict(COMPUTATION.findall(text)), re.search(r"^ENTRY %(\S+)", text, re.MULTILINE)[1], 0)[1]


def device(platform):
    if platform == "tpu":
        return get_topology_desc("v5e:2x2", "tpu").devices[0]
    card = " ".join(f"{name}: {value}" for name, value in H100.items())
    target = f'platform_name: "CUDA" device_description_str: "H100" gpu_device_info {{{card}}}'
    return get_topology_desc(platform="cuda", topology="1x1x1", target_config=target).devices[0]


def compile_for(platform, function, arguments):
    there = jax.sharding.SingleDeviceSharding(device(platform))
    kinds = jax.eval_shape(lambda given: given, arguments)
    kinds = jax.tree.map(lambda kind: kind.update(sharding=there), kinds)
    with mock.patch.object(_resources, "default_device", return_value=device(platform)):
        return jax.jit(function).lower(*kinds).compile()


def report(name, platform, function, arguments):
    began = time.perf_counter()
    program = compile_for(platform, function, arguments)
    took, memory = time.perf_counter() - began, program.memory_analysis()
    held = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    print(f"\n{name}, for {platform}: {took:.0f} s to compile, {held / 1e6:.0f} MB\n")
    columns = Cost._fields if platform == "tpu" else ("kernels", "copied")
    row("loop", *columns)
    for number, (depth, cost) in enumerate(loops_of(program.as_text()), 1):
        row("· " * (depth - 1) + str(number), *(f"{getattr(cost, column):,}" for column in columns))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", False)
    for name, function, arguments in programs.chosen(sys.argv[1:]):
        for platform in ("tpu", "cuda"):
            report(name, platform, function, arguments)
