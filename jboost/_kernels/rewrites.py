"""Rewrites the operations that one CPU kernel cannot hold, or runs slowly."""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import mlir

from jboost._core.types import Jaxpr
from jboost._kernels.libraries import without_library
from jboost._kernels.variants import at, count_up

_FEW_PARTS, _LONG_PART = 4, 16  # under masks, each part is computed for every row
_COMBINE: dict[str, Callable[[jax.Array, jax.Array], jax.Array]] = {
    "scatter": lambda old, new: new,
    "scatter-add": operator.add,
    "scatter-sub": operator.sub,
    "scatter-mul": operator.mul,
    "scatter-min": jnp.minimum,
    "scatter-max": jnp.maximum,
}


def for_kernel(jaxpr: Jaxpr, avoids_library: bool) -> Jaxpr:
    """The same program, for lowering only: it can no longer be transformed.

    XLA hands products and long sums to a library, which a kernel cannot call. Where no compiler
    option can stop that, `avoids_library` gives them forms that XLA keeps to itself.
    """
    again = functools.partial(for_kernel, avoids_library=avoids_library)
    if id(jaxpr) != id(getattr(jaxpr, "jaxpr", jaxpr)):  # older JAX wraps it with its constants
        return jaxpr.map_jaxpr(again)

    def inside(param: Any) -> Any:
        if type(param) is tuple:
            return tuple(map(inside, param))
        return again(param) if hasattr(param, "eqns") else param

    def rewrite(equation: core.JaxprEqn) -> core.JaxprEqn:
        params = equation.params
        if equation.primitive.name == "jboost_fused":  # it is part of a kernel already
            return _replaced(equation, core.jaxpr_as_fun(again(params["jaxpr"])))
        if form := _faster_form(equation) or (avoids_library and without_library(equation)):
            return _replaced(equation, form)
        if not any(True for _ in core.jaxprs_in_params(params)):
            return equation
        return equation.replace(params={key: inside(value) for key, value in params.items()})

    return jaxpr.replace(eqns=list(map(rewrite, jaxpr.eqns)))


def _faster_form(equation: core.JaxprEqn) -> Callable[..., Any] | None:
    name, params = equation.primitive.name, equation.params
    if name in _COMBINE and (name != "scatter" or params["update_jaxpr"] is None):
        axes, mode = params["dimension_numbers"], params["mode"]
        return functools.partial(_scatter_by_windows, combine=_COMBINE[name], axes=axes, mode=mode)
    if name == "concatenate" and _joins_few_long_parts(equation):
        return _join_by_masks
    return params.get("form") if name.startswith("jboost_") else None


def _replaced(equation: core.JaxprEqn, function: Callable[..., Any]) -> core.JaxprEqn:
    results = tuple(variable.aval for variable in equation.outvars)
    return equation.replace(primitive=_call_p, params={"function": function, "results": results})


def _scatter_by_windows(
    table: jax.Array,
    indices: jax.Array,
    updates: jax.Array,
    *,
    combine: Callable[[jax.Array, jax.Array], jax.Array],
    axes: jax.lax.ScatterDimensionNumbers,
    mode: jax.lax.GatherScatterMode,
) -> jax.Array:
    """`lax.scatter` and its kin, with one loop for each axis of the indices."""
    if not table.size or not updates.size:
        return table
    grid, indexed = indices.shape[:-1], axes.scatter_dims_to_operand_dims
    sizes = iter(updates.shape[axis] for axis in axes.update_window_dims)
    unit_axes = *axes.inserted_window_dims, *axes.operand_batching_dims
    window = tuple(1 if axis in unit_axes else next(sizes) for axis in range(table.ndim))
    updates = jnp.moveaxis(updates, axes.update_window_dims, range(len(grid), updates.ndim))
    if mode == jax.lax.GatherScatterMode.CLIP:
        indices = jnp.maximum(indices, 0)
    # Without a sign, one comparison keeps an index in range.
    unsigned = jnp.uint64 if indices.dtype.itemsize == 8 else jnp.uint32

    # The short axes are unrolled inside the others, which makes fewer turns.
    looped = [axis for axis, size in enumerate(grid) if size > _FEW_PARTS]
    looped = (
        looped
        if math.prod(grid) <= _FEW_PARTS * math.prod(grid[a] for a in looped)
        else list(range(len(grid)))
    )

    def loop(turns: dict[int, jax.Array], table: jax.Array) -> jax.Array:
        if len(turns) < len(looped):
            axis = looped[len(turns)]
            return count_up(grid[axis], lambda turn, x: loop(turns | {axis: turn}, x), table)
        choices: Any = ([turns[a]] if a in turns else range(size) for a, size in enumerate(grid))
        return functools.reduce(write, itertools.product(*choices), table)

    def write(table: jax.Array, turns: tuple[jax.Array, ...]) -> jax.Array:
        index, update = at(indices, *turns), at(updates, *turns)
        starts = dict(zip(indexed, index, strict=True))
        batches = (turns[axis] for axis in axes.scatter_indices_batching_dims)
        starts |= dict(zip(axes.operand_batching_dims, batches, strict=True))
        start = [unsigned(starts.get(axis, 0)) for axis in range(table.ndim)]
        old = jax.lax.dynamic_slice(table, start, window)
        new = combine(old, update.reshape(window))
        if mode == jax.lax.GatherScatterMode.FILL_OR_DROP:
            for axis in indexed:
                new = jnp.where(start[axis] <= table.shape[axis] - window[axis], new, old)
        return jax.lax.dynamic_update_slice(table, new, start)

    return loop({}, table)


def _joins_few_long_parts(equation: Any) -> bool:
    first, *others = (variable.aval.shape for variable in equation.invars)
    is_even = equation.params["dimension"] == 0 and first[0] == 1 and set(others) == {first}
    return is_even and len(others) < _FEW_PARTS and math.prod(first) >= _LONG_PART


def _join_by_masks(*parts: jax.Array) -> jax.Array:
    """Concatenates single rows. XLA would branch at each number, and so not vectorise."""
    shape = len(parts), *parts[0].shape[1:]
    row, joined = jax.lax.broadcasted_iota(jnp.int32, shape, 0), jnp.broadcast_to(parts[0], shape)
    for number, part in enumerate(parts[1:], 1):
        joined = jax.lax.select(row == number, jnp.broadcast_to(part, shape), joined)
    return joined


def _call(*arrays: jax.Array, function: Callable[..., Any], results: tuple) -> list:
    return jax.tree.leaves(function(*arrays))


_call_p = core.Primitive("jboost_rewritten")
_call_p.multiple_results = True
_call_p.def_abstract_eval(lambda *_, results, **__: results)
mlir.register_lowering(_call_p, mlir.lower_fun(_call))
