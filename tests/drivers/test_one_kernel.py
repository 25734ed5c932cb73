"""Rounds that run as one kernel on a CPU give what the ordinary program gives."""

import importlib
import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core

import jboost
from jboost import learners, losses, sets
from jboost._kernels import native, options, programs, rewrites
from jboost._kernels.fused import fused
from jboost._kernels.sums import sums_before
from tests.drivers import cases
from tests.drivers.cases import assert_close, assert_same, compilations

CONTEXTS, TARGETS = cases.regression()
TREES = learners.AdaptiveTrees(depth=3, window=32, candidates=4)


@pytest.fixture
def kernels(monkeypatch):
    """Whether each program that `run` calls is one kernel."""
    found, call = [], programs.Compiled.__call__

    def spy(self, *arguments):
        found.append(self.is_kernel)
        return call(self, *arguments)

    monkeypatch.setattr(programs.Compiled, "__call__", spy)
    return found


def play(booster, **options):
    return jboost.run(booster, cases.start(booster), CONTEXTS, TARGETS, **options)


def asks_for_a_kernel(function, *arguments):
    return "xla_cpu_small_call" in jax.jit(function).lower(*arguments).as_text()


@pytest.mark.parametrize("learner", [learners.Ridge(), TREES], ids=["ridge", "trees"])
def test_both_ways_agree(learner, kernels, monkeypatch):
    booster = cases.booster(learner)
    as_kernel = play(booster)
    assert kernels[0]
    kernels.clear()
    monkeypatch.setenv("JBOOST_ONE_KERNEL", "0")
    assert_close(play(booster), as_kernel, 1e-4)
    assert kernels and not any(kernels)


def test_renewal_between_kernels_is_renewal_inside_a_round():
    booster = cases.booster(TREES)
    state, program = cases.start(booster), jax.jit(jboost.run)
    assert asks_for_a_kernel(jboost.run, booster, state, CONTEXTS, TARGETS)
    assert_close(program(booster, state, CONTEXTS, TARGETS), play(booster), 1e-4)
    assert_same(state, cases.start(booster))


def test_renewal_is_compiled_once_for_all_losses_and_lengths():
    booster = cases.booster(TREES)
    play(booster)
    other = booster.replace(loss=losses.Huber(1.0), decision_set=sets.L2Ball(0.0, 2.0))
    state = cases.start(other)
    with compilations() as compiled:
        for rows in 47, 5, 30:
            jboost.run(other, state, CONTEXTS[:rows], TARGETS[:rows])
    assert compiled == ["jit(play_rounds)"]


class Awkward(cases.Descent):
    """Its rounds hold something that a kernel cannot."""

    extra: str = "sort"

    def predict(self, state, context, decision_set):
        same = {
            "sort": lambda x: jnp.sort(jnp.stack([x, x + 1], -1))[..., 0],
            "lapack": lambda x: jnp.linalg.solve(jnp.eye(2) + 1e-20 * x[0], x),
            "callback": lambda x: jax.pure_callback(
                np.asarray, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="sequential"
            ),
            "effect": lambda x: (jax.debug.callback(lambda: None), x)[1],
        }[self.extra]
        return super().predict(state, same(context), decision_set)


@pytest.mark.parametrize("extra", ["sort", "lapack", "callback", "effect"])
def test_what_a_kernel_cannot_hold_runs_as_usual(extra, kernels):
    booster = cases.booster(Awkward(extra=extra))
    found = play(booster)
    assert kernels == [False]
    assert_close(found, play(cases.booster()))
    assert not asks_for_a_kernel(jboost.run, booster, cases.start(booster), CONTEXTS, TARGETS)


def test_a_kernel_that_xla_refuses_runs_as_usual(monkeypatch, kernels):
    def refuse(*options):
        raise jax.errors.JaxRuntimeError("UNIMPLEMENTED")

    monkeypatch.setattr(native, "checked", lambda lowered: types.SimpleNamespace(compile=refuse))
    booster = cases.booster(num_learners=3)
    found, arguments = play(booster), (booster, cases.start(booster), CONTEXTS, TARGETS)
    assert kernels == [False] and not asks_for_a_kernel(jboost.run, *arguments)
    assert_close(jax.jit(jboost.run)(*arguments), found)


def test_a_release_of_jax_without_the_means_runs_as_usual(monkeypatch, kernels):
    expected = play(cases.booster())
    monkeypatch.setattr(native, "_metadata_call", lambda: None)
    assert_close(play(cases.booster()), expected)
    assert kernels == [True, False]
    assert not asks_for_a_kernel(fused(jnp.cos), 1.0)


def test_a_release_of_jax_that_breaks_the_rules_runs_as_usual(monkeypatch):
    module = importlib.import_module("jboost._kernels.fused")
    assert module._has_rules()
    monkeypatch.setitem(module.ad.primitive_transposes, module._fused_p, None)
    monkeypatch.setattr(module, "_has_rules", module._has_rules.__wrapped__)
    assert not asks_for_a_kernel(fused(jnp.cos), 1.0)
    assert_close(jax.grad(fused(jnp.sin))(1.0), np.cos(1.0))


def test_a_heavy_round_is_left_to_the_ordinary_program():
    def repeat(x):
        return jax.lax.fori_loop(0, 3, lambda _, x: jnp.tanh(x @ x), x)

    assert asks_for_a_kernel(fused(repeat), np.ones((16, 16)))
    assert not asks_for_a_kernel(fused(repeat), np.ones((128, 128)))


@pytest.mark.slow
def test_the_default_booster_is_a_kernel_under_a_users_jit():
    booster = jboost.OnlineBooster(sets.Box(-2.0, 2.0), losses.Squared())
    assert asks_for_a_kernel(jboost.run, booster, cases.start(booster), CONTEXTS, TARGETS)


def test_a_users_gradient_is_a_kernel_and_is_right(monkeypatch):
    booster = cases.booster(learners.Ridge())
    state = cases.start(booster)

    def loss(gamma):
        return jboost.run(booster.replace(gamma=gamma), state, CONTEXTS, TARGETS)[1].losses.mean()

    lowered = jax.jit(jax.grad(loss)).lower(0.5)
    assert lowered.as_text().count("xla_cpu_small_call") == 2
    assert_close(lowered.compile()(0.5), (loss(0.51) - loss(0.49)) / 0.02, 1e-3)


def tally(table, scale):
    def step(index, table):
        return table.at[jnp.array([index, 0])].add(jnp.sin(scale * table[index + 1]))

    return jax.lax.fori_loop(0, 3, step, table), jnp.int32(7)


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: jax.vmap(f, (0, None), (0, None)),
        lambda f: jax.jacfwd(lambda *x: f(x[0][0], x[1])[0], (0, 1)),
        lambda f: jax.hessian(lambda *x: f(x[0][0], x[1])[0].prod(), 1),
        lambda f: jax.grad(lambda *x: jax.vmap(f, (0, None))(*x)[0].prod(), (0, 1)),
        lambda f: jax.grad(lambda x, y: jax.checkpoint(f)(x[0], y)[0].prod()),
    ],
)
def test_transformations_see_through_a_kernel(transform):
    def closing(table, scale):
        return fused(lambda table: tally(table, scale))(table)

    arguments = jnp.linspace(0.0, 1.0, 8).reshape(2, 4), 0.7
    assert asks_for_a_kernel(transform(closing), *arguments)
    assert_close(jax.jit(transform(closing))(*arguments), jax.jit(transform(tally))(*arguments))


def test_scatters_and_products_become_loops_with_the_same_results():
    def many(table, rows, columns):
        return (
            table.at[rows].add(table[:4] + 1, mode="drop"),
            table.at[rows].set(2.0, mode="clip", wrap_negative_indices=False),
            table.at[:, columns].max(table[:, :4] * 3, mode="drop", wrap_negative_indices=False),
            table.at[rows, columns].min(-1.0, mode="drop"),
            table.at[rows.reshape(2, 2)].multiply(2.0, mode="drop"),
            jax.vmap(lambda row, place: row.at[place].add(1.0, mode="drop"))(table[:4], columns),
            table.at[rows[:0]].add(1.0),
            table.T @ table,
            jnp.tile(table, 10).T @ jnp.tile(table, 10) @ jnp.tile(table, 10).T,
            jnp.tile(table, (10, 100)).sum(axis=0) + jnp.tile(table, (10, 100)).max(),
            jnp.einsum("tl,tlc->tc", jnp.tile(table, 20), jnp.tile(table[..., None], (1, 20, 9))),
            jnp.einsum("abc,cbd->ad", table.reshape(2, 3, 5), table.reshape(5, 3, 2)),
        )

    arguments = jnp.arange(30.0).reshape(6, 5), jnp.array([1, 1, 9, -2]), jnp.array([4, -1, 0, 5])
    rewritten = jax.jit(
        core.jaxpr_as_fun(rewrites.for_kernel(jax.make_jaxpr(many)(*arguments), True))
    )
    lowered = rewritten.lower(*arguments)
    assert "hlo.scatter" not in lowered.as_text() and "ynn" not in lowered.compile().as_text()
    assert_close(tuple(rewritten(*arguments)), jax.jit(many)(*arguments))


@pytest.mark.parametrize("shape", [(1, 1), (10, 2), (67, 3)])
def test_both_forms_of_the_running_sum_are_right(shape):
    rows = np.random.default_rng(0).normal(size=shape)
    for program in programs.Program(sums_before), jax.jit(sums_before):
        assert_close(program(jnp.asarray(rows)), np.cumsum(rows, axis=0) - rows, 1e-4)
    slopes = jax.vmap(jax.grad(lambda rows: sums_before(rows).sum()), 1, 1)
    later = np.broadcast_to(np.arange(shape[0])[::-1, None, None], (shape[0], 2, shape[1]))
    for program in programs.Program(slopes), jax.jit(slopes):
        assert_same(program(jnp.ones(later.shape)), later)


def test_a_kernel_may_ignore_its_arguments():
    def function(number, dropped, *ignored):
        return number + dropped * jnp.int32(0)

    ignored = jnp.ones((3, 2)), jnp.ones(0), jax.random.key(0), jnp.bool_(True), 1j
    arguments = jnp.int32(2), jnp.int32(5), *ignored
    compiled = programs.Program(function).compile(*arguments)
    assert compiled.is_kernel and compiled(*arguments) == 2
    assert asks_for_a_kernel(fused(function), *arguments)
    assert jax.jit(fused(function))(*arguments) == 2
    numbers = jnp.arange(9)  # so that no argument is small
    assert_same(programs.Program(function)(numbers, numbers), numbers)
    assert_same(jax.jit(fused(function))(numbers, numbers), numbers)


def test_each_compiler_option_stands_alone():
    level, unknown = ("xla_backend_optimization_level", 1), ("xla_no_such_option", True)
    assert options.known((unknown, level)) == dict([level])


def test_threads_share_one_compilation():
    program, found = programs.Program(lambda x: x + 1), []
    threads = [threading.Thread(target=lambda: found.append(program.compile(1.0))) for _ in "ab"]
    waiting = program.start(1.0)
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert found[0] is found[1] is waiting() and found[0](1.0) == 2
