"""One kernel inside a program that a user transforms and compiles.

`vmap` and `grad` change what a function holds, and a user's `jit` gives no second try. So a
primitive carries the function through the transformations, and chooses when it is lowered.
"""

import functools
import itertools
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jboost._core import checks
from jboost._core.types import Jaxpr, PyTree
from jboost._kernels import native

_UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0}
_fused_p = core.Primitive("jboost_fused")
_fused_p.multiple_results = True
_verdicts: weakref.WeakKeyDictionary[Jaxpr, bool] = weakref.WeakKeyDictionary()


def fused(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`jax.checkpoint(function)`, which a CPU runs as one kernel where that works and pays."""

    def call(*arguments: PyTree) -> PyTree:
        if not (native.is_enabled() and jax.sharding.get_abstract_mesh().empty and _has_rules()):
            return jax.checkpoint(function, prevent_cse=False)(*arguments)
        return _bind(function, *arguments)

    return call


def _bind(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    operands = jax.tree.leaves(arguments)
    if checks.is_traced(jaxpr.consts):  # what the function closes over is passed in
        evaluate, constants = functools.partial(jax.core.eval_jaxpr, jaxpr.jaxpr), jaxpr.consts
        jaxpr, operands = jax.make_jaxpr(evaluate)(constants, *operands), [*constants, *operands]
    if native.is_light(jaxpr):
        results = _fused_p.bind(*operands, jaxpr=jaxpr)
    else:
        results = jax.checkpoint(core.jaxpr_as_fun(jaxpr), prevent_cse=False)(*operands)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _merge(is_second: Sequence[bool], first: Sequence[Any], second: Sequence[Any]) -> list[Any]:
    sources = iter(first), iter(second)
    return [next(sources[flag]) for flag in is_second]


def _split(is_second: Sequence[bool], values: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    first = [value for value, flag in zip(values, is_second, strict=True) if not flag]
    return first, list(itertools.compress(values, is_second))


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, jaxpr: Jaxpr) -> tuple[list, list]:
    """The tangents get a call of their own, which computes the primals again."""
    varies = [type(tangent) is not ad.Zero for tangent in tangents]
    results_vary: list[bool] = []

    def push(fixed: list, varied: list, tangents: list) -> list:
        def varying_results(*varied: jax.Array) -> list:
            results = core.jaxpr_as_fun(jaxpr)(*_merge(varies, fixed, varied))
            results_vary[:] = [
                isinstance(result, ad.JVPTracer) and type(result.tangent) is not ad.Zero
                for result in results
            ]
            return _split(results_vary, results)[1]

        return jax.jvp(varying_results, varied, tangents)[1]

    results = _fused_p.bind(*primals, jaxpr=jaxpr)
    pushed = _bind(push, *_split(varies, primals), _split(varies, tangents)[1])
    zeros = [ad.Zero(aval.to_tangent_aval()) for aval in _split(results_vary, jaxpr.out_avals)[0]]
    return results, _merge(results_vary, zeros, pushed)


def _transpose(cotangents: Sequence[Any], *operands: Any, jaxpr: Jaxpr) -> list:
    is_linear = [ad.is_undefined_primal(operand) for operand in operands]
    is_given = [type(cotangent) is not ad.Zero for cotangent in cotangents]
    known, unknown = _split(is_linear, operands)

    def pull(known: list, cotangents: list) -> tuple:
        def linear(*inputs: jax.Array) -> list:
            results = core.jaxpr_as_fun(jaxpr)(*_merge(is_linear, known, inputs))
            return _split(is_given, results)[1]

        return jax.linear_transpose(linear, *(operand.aval for operand in unknown))(cotangents)

    pulled = _bind(pull, known, _split(is_given, cotangents)[1])
    return _merge(is_linear, [None] * len(known), pulled)


def _batch(operands: Sequence[Any], axes: Sequence[int | None], *, jaxpr: Jaxpr) -> tuple:
    """What all runs share stays shared, so that a branch on it stays a branch."""
    is_batched: list[bool] = []

    def each(*operands: jax.Array) -> list:
        results = core.jaxpr_as_fun(jaxpr)(*operands)
        is_batched[:] = [getattr(result, "batch_dim", None) is not None for result in results]
        return results

    def together(*operands: jax.Array) -> list:
        results = jax.vmap(each, tuple(axes))(*operands)
        is_batched[:] = [flag or not len(results[0]) for flag in is_batched]
        return [x if flag else x[0] for x, flag in zip(results, is_batched, strict=True)]

    return _bind(together, *operands), [0 if flag else None for flag in is_batched]


def _lower(ctx: Any, *operands: Any, jaxpr: Jaxpr, on_cpu: bool = False) -> Any:
    is_alone = getattr(ctx.module_context.axis_context, "num_devices", None) == 1
    fits = on_cpu and is_alone and _compiles(jaxpr)
    function = native.as_kernel(jaxpr) if fits else core.jaxpr_as_fun(jaxpr)
    return mlir.lower_fun(function)(ctx, *operands)


def _compiles(jaxpr: Jaxpr) -> bool:
    """Tries the kernel alone. XLA refuses one before it optimises, so that step is left out."""
    if jaxpr not in _verdicts:
        trial = jax.jit(lambda *operands: native.as_kernel(jaxpr)(*operands))
        shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in jaxpr.in_avals]
        try:
            with jax.core.eval_context(), jax.default_device("cpu"):
                native.checked(trial.lower(*shapes)).compile(_UNOPTIMISED)
        except Exception:  # a fault of the function's own is raised again by the ordinary program
            _verdicts[jaxpr] = False
    return _verdicts.setdefault(jaxpr, True)


@functools.cache
def _has_rules() -> bool:
    """Whether the rules above work with this release of JAX, whose tracers they look into."""

    def double(x: jax.Array) -> jax.Array:
        varying, constant = _bind(jax.checkpoint(lambda x: (2 * x, 1.0)), x)
        return varying + constant

    try:
        traced = jax.jit(jax.vmap(jax.grad(double))).trace(jax.ShapeDtypeStruct((2,), "float32"))
        traced.lower(lowering_platforms=("tpu",))  # as on any device but a CPU, with no trial
    except Exception:
        return False
    calls = [equation.outvars for equation in traced.jaxpr.eqns if equation.primitive is _fused_p]
    return [[result.aval.shape for result in call] for call in calls] == [[(2,), ()], [()]]


_fused_p.def_impl(lambda *operands, jaxpr: core.jaxpr_as_fun(jaxpr)(*operands))
_fused_p.def_abstract_eval(lambda *_, jaxpr: jaxpr.out_avals)
_fused_p.to_lojax = lambda *x, jaxpr: _fused_p.bind(*x, jaxpr=native.expanded(jaxpr))  # type: ignore[method-assign]
ad.primitive_jvps[_fused_p] = _jvp
ad.primitive_transposes[_fused_p] = _transpose
batching.primitive_batchers[_fused_p] = _batch
mlir.register_lowering(_fused_p, _lower)
mlir.register_lowering(_fused_p, functools.partial(_lower, on_cpu=True), platform="cpu")
