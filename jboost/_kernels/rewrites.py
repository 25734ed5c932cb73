"""Rewrites as loops the operations that one CPU kernel cannot hold."""

import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import mlir

from jboost._core.types import Jaxpr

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
        kept = {"name": name, "axes": params["dimension_numbers"], "mode": params["mode"]}
        return equation.replace(primitive=_scatter_p, params=kept)
    if name == "dot_general" and _has_two_matrices(equation):
        kept = {"axes": params["dimension_numbers"][0], "result": equation.outvars[0].aval}
        return equation.replace(primitive=_product_p, params=kept)
    if name == "jboost_fused":  # it is part of a kernel already
        return equation.replace(primitive=_call_p, params={"jaxpr": as_loops(params["jaxpr"])})
    if not any(True for _ in core.jaxprs_in_params(params)):
        return equation
    return equation.replace(params={key: _inside(value) for key, value in params.items()})


def _inside(param: Any) -> Any:
    if type(param) is tuple:
        return tuple(map(_inside, param))
    return as_loops(param) if hasattr(param, "eqns") else param


def _scatter_by_windows(
    table: jax.Array,
    indices: jax.Array,
    updates: jax.Array,
    *,
    name: str,
    axes: jax.lax.ScatterDimensionNumbers,
    mode: jax.lax.GatherScatterMode,
) -> jax.Array:
    """`lax.scatter` and its kin, one window at a time."""
    if not table.size or not updates.size:
        return table
    grid, indexed = indices.shape[:-1], axes.scatter_dims_to_operand_dims
    sizes = iter(updates.shape[axis] for axis in axes.update_window_dims)
    unit_axes = *axes.inserted_window_dims, *axes.operand_batching_dims
    window = tuple(1 if axis in unit_axes else next(sizes) for axis in range(table.ndim))
    updates = jnp.moveaxis(updates, axes.update_window_dims, range(len(grid), updates.ndim))
    updates = updates.reshape(-1, *window)

    starts = {axis: indices[..., place] for place, axis in enumerate(indexed)}
    if mode == jax.lax.GatherScatterMode.CLIP:
        starts = {axis: jnp.maximum(start, 0) for axis, start in starts.items()}
    batches = zip(axes.operand_batching_dims, axes.scatter_indices_batching_dims, strict=True)
    starts |= {axis: jax.lax.broadcasted_iota(jnp.int32, grid, source) for axis, source in batches}
    # Without a sign, one comparison keeps an index in range.
    unsigned = jnp.uint64 if indices.dtype.itemsize == 8 else jnp.uint32
    starts = {axis: start.astype(unsigned).ravel() for axis, start in starts.items()}

    def write(turn: jax.Array, table: jax.Array) -> jax.Array:
        start = [_at(starts[a], turn) if a in starts else unsigned(0) for a in range(table.ndim)]
        old = jax.lax.dynamic_slice(table, start, window)
        new = _COMBINE[name](old, _at(updates, turn))
        if mode == jax.lax.GatherScatterMode.FILL_OR_DROP:
            for axis in indexed:
                new = jnp.where(start[axis] <= table.shape[axis] - window[axis], new, old)
        return jax.lax.dynamic_update_slice(table, new, start)

    return _count_up(len(updates), write, table)


def _has_two_matrices(equation: core.JaxprEqn) -> bool:
    """XLA hands such a product to a library. It compiles one with a vector itself."""
    contracted, batched = equation.params["dimension_numbers"]
    sides = [variable.aval for variable in equation.invars]
    inner = math.prod(sides[0].shape[axis] for axis in contracted[0])  # type: ignore[attr-defined]
    is_float = jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating)  # type: ignore[attr-defined]
    return is_float and not batched[0] and 1 < inner < min(side.size for side in sides)  # type: ignore[attr-defined]


def _product_by_rows(
    left: jax.Array, right: jax.Array, *, axes: tuple[tuple[int, ...], ...], result: Any
) -> jax.Array:
    """`jnp.tensordot`, as one product of a vector and a matrix for each row."""
    leading = range(len(axes[0]))
    inner = math.prod(left.shape[axis] for axis in axes[0])
    left = jnp.moveaxis(left, axes[0], [left.ndim - len(leading) + axis for axis in leading])
    left = left.reshape(-1, inner).astype(result.dtype)
    right = jnp.moveaxis(right, axes[1], leading).reshape(inner, -1).astype(result.dtype)

    def write(row: jax.Array, product: jax.Array) -> jax.Array:
        return jax.lax.dynamic_update_index_in_dim(product, _at(left, row) @ right, row, 0)

    empty = jnp.zeros((len(left), right.shape[1]), result.dtype)
    return _count_up(len(left), write, empty).reshape(result.shape)


def _at(rows: jax.Array, index: jax.Array) -> jax.Array:
    return jax.lax.dynamic_index_in_dim(rows, index, keepdims=False)


def _count_up(count: int, step: Callable[..., jax.Array], first: jax.Array) -> jax.Array:
    return jax.lax.while_loop(
        lambda both: both[0] < count,
        lambda both: (both[0] + 1, step(*both)),
        (jnp.uint32(0), first),
    )[1]


_scatter_p = core.Primitive("jboost_scatter_by_windows")
_product_p = core.Primitive("jboost_product_by_rows")
_call_p = core.Primitive("jboost_call")
_call_p.multiple_results = True
_scatter_p.def_abstract_eval(lambda table, *_, **__: table)
_product_p.def_abstract_eval(lambda *_, result, **__: result)
_call_p.def_abstract_eval(lambda *_, jaxpr: jaxpr.out_avals)
mlir.register_lowering(_call_p, mlir.lower_fun(lambda *x, jaxpr: core.jaxpr_as_fun(jaxpr)(*x)))
mlir.register_lowering(_scatter_p, mlir.lower_fun(_scatter_by_windows, multiple_results=False))
mlir.register_lowering(_product_p, mlir.lower_fun(_product_by_rows, multiple_results=False))
