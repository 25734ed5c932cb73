"""Lets a hot function have a second form, for use inside one CPU kernel.

There a loop costs no more than in C, and anywhere else each turn of it is a launch. Only the first
form is traced, batched and differentiated, so it is the one that says what the function means.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jboost._core.types import Jaxpr, PyTree

_Function = TypeVar("_Function", bound=Callable[..., Any])

variant_p = core.Primitive("jboost_variant")
variant_p.multiple_results = True


def in_kernel(form: Callable[..., PyTree]) -> Callable[[_Function], _Function]:
    """Gives a function of arrays this other form. Neither may close over a traced value."""

    def decorate(function: _Function) -> _Function:
        traced = jax.jit(function).trace

        @functools.wraps(function)
        def call(*arrays: jax.Array) -> PyTree:
            found = traced(*map(jax.typeof, arrays))
            results = variant_p.bind(*arrays, jaxpr=found.jaxpr, form=form)
            return jax.tree.unflatten(jax.tree.structure(found.out_info), results)

        return cast(_Function, call)

    return decorate


def never(array: jax.Array) -> jax.Array:
    """False. It depends on the array in a way that XLA cannot see through, though LLVM can."""
    first = jax.lax.slice(array, (0,) * array.ndim, (1,) * array.ndim).reshape(())
    number = jax.lax.convert_element_type(
        jnp.real(first) if jnp.iscomplexobj(first) else first, jnp.float32
    )
    return jax.lax.bitwise_and(jax.lax.lt(number, np.float32(0)), jax.lax.gt(number, np.float32(0)))


def computed_once(array: jax.Array) -> jax.Array:
    """The array, through a branch. XLA would otherwise compute it again in each of its users."""
    return jax.lax.cond(never(array), jnp.zeros_like, lambda same: same, array)


def at(array: jax.Array, *place: jax.Array | int) -> jax.Array:
    """`array[place]`, for indices that are not negative."""
    rest = array.shape[len(place) :]
    start = [jnp.uint32(index) for index in (*place, *(0 for _ in rest))]
    return jax.lax.dynamic_slice(array, start, (1,) * len(place) + rest).reshape(rest)


def count_up(count: int | jax.Array, step: Callable[..., jax.Array], first: jax.Array) -> jax.Array:
    """`lax.fori_loop` from 0, with a counter that has no sign."""
    return jax.lax.while_loop(
        lambda both: both[0] < jnp.uint32(count),
        lambda both: (both[0] + 1, step(*both)),
        (jnp.uint32(0), first),
    )[1]


def _first_form(*arrays: jax.Array, jaxpr: Jaxpr, form: object) -> list[jax.Array]:
    return core.jaxpr_as_fun(jaxpr)(*arrays)


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], **params: Any) -> tuple[list, list]:
    varied = {place: x for place, x in enumerate(tangents) if type(x) is not ad.Zero}

    def of_varied(given: dict[int, jax.Array]) -> list[jax.Array]:
        return _first_form(*(given.get(place, x) for place, x in enumerate(primals)), **params)

    return jax.jvp(of_varied, ({place: primals[place] for place in varied},), (varied,))


def _batch(arrays: Sequence[Any], axes: Sequence[int | None], **params: Any) -> tuple[list, list]:
    results = jax.vmap(functools.partial(_first_form, **params), tuple(axes))(*arrays)
    return results, [0] * len(results)


variant_p.def_impl(_first_form)
variant_p.def_abstract_eval(lambda *_, jaxpr, form: jaxpr.out_avals)
variant_p.to_lojax = _first_form  # type: ignore[method-assign]  # later JAX asks, if it holds an opaque call
ad.primitive_jvps[variant_p] = _jvp
batching.primitive_batchers[variant_p] = _batch
mlir.register_lowering(variant_p, mlir.lower_fun(_first_form))
