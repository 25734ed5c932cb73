"""Asks XLA to compile a whole program as one native function on a CPU.

XLA otherwise starts each operation of a round apart, which takes longer than a light round's
arithmetic. It does not document the request, so callers keep the ordinary program at hand.
"""

import functools
import importlib
import math
import os
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.dtypes import float0
from jax.extend import core
from jax.interpreters import partial_eval

from jboost._core import checks
from jboost._core.types import Jaxpr
from jboost._kernels import rewrites, variants

# Past this many numbers in one operation, XLA's threads and libraries gain more than they cost.
_MOST_WORK = 2**18
_MOST_SCALAR_WORK = 2**12  # and past this many, where a kernel would take them one at a time
_SMALL = 4  # numbers, as in a setting or the bounds of a loop
_TOUCH_A_PART = ("scatter", "dynamic_update_slice")  # their result is the whole table
_MOVE_NOTHING = ("reshape", "squeeze", "stop_gradient", "convert_element_type", "copy")
# These need XLA's runtime. Some would fail only once they were run.
_NEEDS_RUNTIME = re.compile(
    r"hlo\.(all_|cholesky|collective_|convolution|custom_call|fft|infeed|outfeed|recv|rng|scatter"
    r"|select_and_scatter|send|sort|top_k|triangular_solve)"
)


def is_enabled() -> bool:
    """Whether kernels may be tried. `JBOOST_ONE_KERNEL=0` turns them off."""
    is_wanted = os.environ.get("JBOOST_ONE_KERNEL") != "0" and not jax.config.jax_disable_jit  # type: ignore[attr-defined]
    return is_wanted and _metadata_call() is not None


def is_light(jaxpr: Jaxpr) -> bool:
    """Whether a program has no side effect, and would gain from being one kernel."""
    avals = *jaxpr.in_avals, *jaxpr.out_avals
    if jaxpr.effects or any(getattr(aval, "is_high", False) for aval in avals):
        return False
    return _largest_work(expanded(jaxpr), in_loop=False) <= _MOST_WORK


def ill_suited(array: jax.Array, work: int) -> jax.Array:
    """`array`, from a round with this much work that a kernel would not vectorise."""
    return _keep_out_of_kernels(array) if work > _MOST_SCALAR_WORK else array


@jax.jit
def _keep_out_of_kernels(array: jax.Array) -> jax.Array:
    return array + 0


def expanded(jaxpr: Jaxpr) -> Jaxpr:
    """Later releases of JAX keep some calls, such as `checkpoint`, opaque until they lower them."""
    is_opaque = getattr(jaxpr, "is_high", False) and hasattr(partial_eval, "lower_jaxpr2")
    return partial_eval.lower_jaxpr2(jaxpr) if is_opaque else jaxpr  # type: ignore[attr-defined]


def as_kernel(jaxpr: Jaxpr, has_options: bool = False) -> Callable[..., list[jax.Array]]:
    """The program as a function of its flat arguments, for lowering only."""
    function = core.jaxpr_as_fun(
        rewrites.for_kernel(expanded(jaxpr), avoids_library=not has_options)
    )

    def call(*arguments: jax.Array) -> list[jax.Array]:
        passed = {place: x for place, x in enumerate(arguments) if x.size and x.dtype != float0}

        def kernel(passed: dict[int, jax.Array]) -> tuple[list[jax.Array], jax.Array]:
            passed, never = _all_read(passed)
            empty = (np.zeros(x.shape, x.dtype) for p, x in enumerate(arguments) if p not in passed)
            given = [passed[p] if p in passed else next(empty) for p in range(len(arguments))]
            return function(*given), never

        results, never = _metadata_call()(kernel, xla_cpu_small_call="true", inlineable="false")(
            passed
        )
        # JAX would drop the flag, and the reading of the arguments, if no result depended on it.
        place = min(
            filter(lambda p: _is_numbers(results[p]), range(len(results))),
            key=lambda p: results[p].size,
        )
        results[place] = _after(never, results[place])
        return results

    return call


def checked(lowered: jax.stages.Lowered) -> jax.stages.Lowered:
    """Raises `NotImplementedError` for a lowered kernel that is known not to work."""
    if found := _NEEDS_RUNTIME.search(lowered.as_text()):
        raise NotImplementedError(f"one kernel cannot hold {found[0]}")
    return lowered


def _all_read(arguments: dict[int, jax.Array]) -> tuple[dict[int, jax.Array], jax.Array]:
    """XLA ends the process if a kernel ignores an argument, so this reads each, to no effect.

    Returns the arguments and a flag that is false. The small ones wait for the flag, since XLA
    would copy a table that might be written before it is read here.
    """

    def bits(array: jax.Array) -> jax.Array:
        return jax.random.key_data(array) if checks.is_key(array) else array

    flags = (variants.never(bits(array)) for array in arguments.values())
    never: Any = functools.reduce(jax.lax.bitwise_or, flags, np.False_)  # type: ignore[arg-type]
    never = jax.lax.while_loop(lambda flag: flag, jax.lax.bitwise_not, never)  # so it is read once
    small = {place: x for place, x in arguments.items() if _is_numbers(x) and x.size <= _SMALL}
    return arguments | {place: _after(never, x) for place, x in small.items()}, never


def _after(never: jax.Array, array: jax.Array) -> jax.Array:
    return jax.lax.select(never, jax.lax.full_like(array, 0), array)


def _is_numbers(array: jax.Array) -> bool:
    return bool(array.size) and array.dtype != float0 and not checks.is_key(array)


@functools.cache
def _metadata_call() -> Any:
    for module in "xla_metadata", "scheduling_groups":
        try:
            return importlib.import_module(f"jax.experimental.{module}").xla_metadata_call
        except (ImportError, AttributeError):
            continue
    return None


def _largest_work(jaxpr: Jaxpr, in_loop: bool) -> int:
    """The most numbers that one operation of a loop computes in every turn."""
    sizes = [0]
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        inner = list(core.jaxprs_in_params(params))
        if name == "jboost_variant":  # it has a form that suits a kernel
            continue
        if params.get("name") == "_keep_out_of_kernels":
            return _MOST_WORK + 1
        if name == "cond":  # any branch but the one for this device may be rare
            devices = params.get("branches_platforms") or ()
            inner = [b for b, d in zip(inner, devices, strict=False) if d and "cpu" in d][:1]
        if name == "cond" or (inner and not name.startswith(_TOUCH_A_PART)):
            repeats = in_loop or name in ("while", "scan")
            sizes += [_largest_work(branch, repeats) for branch in inner]
        elif in_loop and name not in _MOVE_NOTHING:
            sizes.append(_work(equation))
    return max(sizes)


def _work(equation: Any) -> int:
    name, operands = equation.primitive.name, [variable.aval for variable in equation.invars]
    if name.startswith(_TOUCH_A_PART):
        return max(operand.size for operand in operands[1:])
    size = max((variable.aval.size for variable in equation.outvars), default=0)
    if name == "dot_general":
        contracted = equation.params["dimension_numbers"][0][0]
        return size * math.prod(operands[0].shape[axis] for axis in contracted)
    return size
