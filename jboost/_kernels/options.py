"""Options of XLA's CPU compiler. None is documented, so each is tried before it is used."""

import functools
from typing import TypeAlias

import jax

Options: TypeAlias = tuple[tuple[str, bool | int | str], ...]

# For a call on small arrays, this halves the time to compile.
QUICK_COMPILE: Options = (
    ("xla_backend_optimization_level", 1),
    ("xla_cpu_use_fusion_emitters", False),
)
# XLA judges a gather by the size of its table, and shares it among threads. In a light round that
# gains nothing, and it doubles the time where the cores have no cache in common.
FEW_THREADS: Options = (
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),
    ("xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"),
)
ONE_KERNEL: Options = (
    ("xla_cpu_experimental_ynn_fusion_type", ""),  # a kernel cannot call this library
    ("xla_cpu_prefer_vector_width", 512),  # a processor without such vectors ignores it
    ("xla_cpu_use_fusion_emitters", False),
    (
        "xla_backend_optimization_level",
        2,
    ),  # level 3 unrolls short loops, and then leaves them scalar
)


@functools.cache
def known(options: Options) -> dict[str, bool | int | str]:
    """Those of the options that this release of XLA takes, if the default device is a CPU."""
    if not options or jax.default_backend() != "cpu":
        return {}
    return dict(option for option in options if _is_known(*option))


@functools.cache
def _is_known(name: str, value: bool | int | str) -> bool:
    try:
        with jax.core.eval_context():
            jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
