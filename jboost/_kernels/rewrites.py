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

_FEW_PARTS, _LONG_PART = 4, 16  # under masks, each part is computed for every row
_SHORT_SUM = 40  # terms, which are written out
_COMBINE: dict[str, Callable[[jax.Array, jax.Array], jax.Array]] = {
    "scatter": lambda old, new: new,
    "scatter-add": operator.add,
    "scatter-sub": operator.sub,
    "scatter-mul": operator.mul,
    "scatter-min": jnp.minimum,
    "scatter-max": jnp.maximum,
}


def as_loops(jaxpr: Jaxpr) -> Jaxpr:
    """The same program, for lowering only: it can no longer be transformed."""
    if jaxpr is not getattr(jaxpr, "jaxpr", jaxpr):  # older releases wrap it with its constants
        return jaxpr.map_jaxpr(as_loops)
    return jaxpr.replace(eqns=[_rewrite(equation) for equation in jaxpr.eqns])


def _rewrite(equation: core.JaxprEqn) -> core.JaxprEqn:
    name, params = equation.primitive.name, equation.params
    if name in _COMBINE and (name != "scatter" or params["update_jaxpr"] is None):
        axes, mode = params["dimension_numbers"], params["mode"]
        return _replaced(
            equation, _scatter_by_windows, combine=_COMBINE[name], axes=axes, mode=mode
        )
    if name == "dot_general" and _has_two_matrices(equation):
        axes, result = params["dimension_numbers"][0], equation.outvars[0].aval
        return _replaced(equation, _product_by_rows, axes=axes, result=result)
    if name == "concatenate" and _joins_few_long_parts(equation):
        return _replaced(equation, _join_by_masks)
    if name == "jboost_variant":
        return _replaced(equation, params["form"])
    if name == "jboost_fused":  # it is part of a kernel already
        return _replaced(equation, core.jaxpr_as_fun(as_loops(params["jaxpr"])))
    if not any(True for _ in core.jaxprs_in_params(params)):
        return equation
    return equation.replace(params={key: _inside(value) for key, value in params.items()})


def _replaced(
    equation: core.JaxprEqn, function: Callable[..., Any], **settings: Any
) -> core.JaxprEqn:
    results = tuple(variable.aval for variable in equation.outvars)
    params = {"function": function, "settings": tuple(settings.items()), "results": results}
    return equation.replace(primitive=_call_p, params=params)


def _inside(param: Any) -> Any:
    if type(param) is tuple:
        return tuple(map(_inside, param))
    return as_loops(param) if hasattr(param, "eqns") else param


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
        choices = ([turns[a]] if a in turns else range(size) for a, size in enumerate(grid))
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


def _has_two_matrices(equation: Any) -> bool:
    """XLA hands such a product to a library. It compiles one with a vector itself."""
    contracted, batched = equation.params["dimension_numbers"]
    left, right = (variable.aval for variable in equation.invars)
    inner = math.prod(left.shape[axis] for axis in contracted[0])
    is_float = jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating)
    return is_float and not batched[0] and 1 < inner < min(left.size, right.size)


def _product_by_rows(
    left: jax.Array, right: jax.Array, *, axes: tuple[tuple[int, ...], ...], result: Any
) -> jax.Array:
    """`jnp.tensordot`, as a sum of outer products, or as a product with each row in turn."""
    leading = range(len(axes[0]))
    inner = math.prod(left.shape[axis] for axis in axes[0])
    left = jnp.moveaxis(left, axes[0], [left.ndim - len(leading) + axis for axis in leading])
    left = left.reshape(-1, inner).astype(result.dtype)
    right = jnp.moveaxis(right, axes[1], leading).reshape(inner, -1).astype(result.dtype)

    if inner <= _SHORT_SUM:
        terms = (left[:, k, None] * right[None, k] for k in range(inner))
        return functools.reduce(operator.add, terms).reshape(result.shape)

    def write(row: jax.Array, product: jax.Array) -> jax.Array:
        return jax.lax.dynamic_update_index_in_dim(product, at(left, row) @ right, row, 0)

    empty = jnp.zeros((len(left), right.shape[1]), result.dtype)
    return count_up(len(left), write, empty).reshape(result.shape)


def at(array: jax.Array, *place: jax.Array | int) -> jax.Array:
    """`array[place]`, for indices that are not negative."""
    rest = array.shape[len(place) :]
    start = [jnp.uint32(index) for index in (*place, *(0 for _ in rest))]
    return jax.lax.dynamic_slice(array, start, (1,) * len(place) + rest).reshape(rest)


def count_up(count: int | jax.Array, step: Callable[..., jax.Array], first: jax.Array) -> jax.Array:
    """`lax.fori_loop` from 0, with a counter that has no sign."""
    if isinstance(count, int) and count == 1:
        return step(jnp.uint32(0), first)
    return jax.lax.while_loop(
        lambda both: both[0] < jnp.uint32(count),
        lambda both: (both[0] + 1, step(*both)),
        (jnp.uint32(0), first),
    )[1]


def _call(*arrays: jax.Array, function: Callable, settings: tuple, results: tuple) -> list:
    return jax.tree.leaves(function(*arrays, **dict(settings)))


_call_p = core.Primitive("jboost_rewritten")
_call_p.multiple_results = True
_call_p.def_abstract_eval(lambda *_, results, **__: results)
mlir.register_lowering(_call_p, mlir.lower_fun(_call))
