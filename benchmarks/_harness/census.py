"""Counts what a JAX function would ask of a GPU, with XLA's own GPU compiler and no GPU.

It needs the `gpu-counts` extra. Nothing is run: these are counts from the compiled program.
"""

import math
import os
import re
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

A100 = """platform_name: "CUDA" device_description_str: "A100" gpu_device_info {
  cuda_compute_capability { major: 8 } core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936 l2_cache_size: 41943040
  device_memory_size: 85100068864 memory_bandwidth: 2039040000000 }"""
# Instructions that launch nothing.
_FREE = {
    *("parameter", "constant", "tuple", "get-tuple-element"),
    *("bitcast", "after-all", "opt-barrier"),
}


class Census(NamedTuple):
    """Lower bounds for one call: a branch takes its cheapest side, and an open loop runs once."""

    launches: int  # kernels and copies
    waits: int  # branches and open loops: the host must read a flag from the device
    copied: int  # bytes moved by plain copies
    open_loops: int  # loops of unknown length, on either side of any branch


def use_no_device() -> None:
    """Call this before JAX starts a backend."""
    jax.config.update("jax_platforms", "cpu")
    # Autotuning and the radix sort both ask a real device.
    os.environ["XLA_FLAGS"] = "--xla_gpu_autotune_level=0 --xla_gpu_enable_cub_radix_sort=false"


def compile_for_gpu(function: Callable[..., object], *arguments: object) -> str:
    """The optimised program, as text. An argument may hold shapes in place of arrays."""
    topology = topologies.get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1")
    device = jax.sharding.SingleDeviceSharding(topology.devices[0])
    shapes = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=device),
        jax.eval_shape(lambda *given: given, *arguments),
    )
    return jax.jit(function).lower(*shapes).compile().as_text()


def census(program: str) -> Census:
    bodies: dict[str, list[str]] = {}
    for line in program.splitlines():
        if head := re.match(r"(ENTRY )?%([\w.\-]+) \(.*\{$", line):
            body = bodies.setdefault("ENTRY" if head[1] else head[2], [])
        elif re.match(r"\s+(ROOT )?%", line):
            body.append(line)
    loops = [line for body in bodies.values() for line in body if _parts(line)[1] == "while"]
    return Census(*map(int, _count(bodies, "ENTRY")), sum(_trips(loop) is None for loop in loops))


def _count(bodies: dict[str, list[str]], name: str) -> np.ndarray:
    total, wait = np.zeros(3, np.int64), np.array([0, 1, 0])
    for line in bodies[name]:
        shape, operation = _parts(line)
        if operation == "while":
            body, trips = _count(bodies, re.search(r"body=%([\w.\-]+)", line)[1]), _trips(line)
            total += body + wait if trips is None else trips * body
        elif operation == "conditional":
            named = re.findall(r"(?:true|false|branch)_computations?=(\{.*?\}|%[\w.\-]+)", line)
            sides = re.findall(r"%([\w.\-]+)", " ".join(named))
            total += min((_count(bodies, side) for side in sides), key=tuple) + wait
        elif operation == "call":
            total += _count(bodies, re.search(r"to_apply=%([\w.\-]+)", line)[1])
        elif operation not in _FREE:
            total += [1, 0, _size(shape) if operation == "copy" else 0]
    return total


def _parts(instruction: str) -> tuple[str, str]:
    """The shape of an instruction's result, and its operation."""
    return re.search(r" = (.*?) ([a-z][\w\-]*)\(", instruction).groups()


def _trips(loop: str) -> int | None:
    known = re.search(r'known_trip_count":\{"n":"(\d+)', loop)
    return int(known[1]) if known else None


def _size(shape: str) -> int:
    bits, sides = re.match(r"\(?[a-z]+(\d*)\w*\[([\d,]*)\]", shape).groups()
    return int(bits or 8) // 8 * math.prod(int(side) for side in sides.split(",") if side)
