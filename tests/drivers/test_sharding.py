"""One booster's learners on several devices, and several processes."""

import json
import math
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jboost
from jboost import learners
from jboost._core import memory
from tests.drivers import cases as drivers
from tests.drivers import two_processes
from tests.drivers.cases import assert_close

CONTEXTS, TARGETS = drivers.regression()
NUM_LEARNERS = 64


def largest_exchange(program):
    """The most numbers in any one array that the compiled program sends between devices."""
    results = re.findall(
        r"= (.*?) (?:all-\w+|collective-\w+|reduce-scatter)\S*\(", program.as_text()
    )
    shapes = [shape for result in results for shape in re.findall(r"\[([\d,]*)\]", result)]
    return max(math.prod(map(int, filter(None, shape.split(",")))) for shape in shapes)


def assert_split_in_two(state):
    for leaf in jax.tree.leaves(state.learners.copies):
        assert [part.data.size for part in leaf.addressable_shards] == [leaf.size // 2] * 2


@pytest.mark.slow
def test_sharded_learners_give_the_same_run_and_never_gather_their_tables():
    learner = learners.AdaptiveTrees(depth=3, window=8, candidates=2)
    booster = drivers.booster(learner, num_learners=NUM_LEARNERS)
    state = jboost.init_sharded(booster, jax.random.key(0), CONTEXTS[0])
    assert_split_in_two(state)
    program = drivers.quick_jit(jboost.run).lower(booster, state, CONTEXTS, TARGETS).compile()
    assert largest_exchange(program) <= 2 * NUM_LEARNERS
    sharded = program(booster, state, CONTEXTS, TARGETS)
    assert_split_in_two(sharded[0])
    whole = drivers.quick_jit(jboost.run)(booster, drivers.start(booster), CONTEXTS, TARGETS)
    assert_close(sharded, whole, 1e-4)


@pytest.mark.parametrize("learner", [learners.MLP(), learners.Stumps()], ids=["MLP", "Stumps"])
@pytest.mark.slow
def test_a_pytree_with_the_copies_last_is_split_and_never_gathered(learner):
    booster = drivers.booster(learner, num_learners=NUM_LEARNERS)
    state = jboost.init_sharded(booster, jax.random.key(0), CONTEXTS[0])
    program = drivers.quick_jit(jboost.run).lower(booster, state, CONTEXTS, TARGETS).compile()
    assert largest_exchange(program) <= 2 * NUM_LEARNERS
    state, trace = program(booster, state, CONTEXTS, TARGETS)
    assert_split_in_two(state)
    assert_close(trace, jboost.run(booster, drivers.start(booster), CONTEXTS, TARGETS)[1], 1e-4)


def test_an_existing_state_can_be_sharded_and_stays_so_through_chunks_and_single_rounds():
    booster = drivers.booster()
    state = drivers.start(booster)
    sharded = jboost.shard(jax.device_get(state))
    with drivers.compilations() as compiled:
        sharded, trace = jboost.run(booster, sharded, CONTEXTS, TARGETS, chunk_size=10)
    assert compiled.count("jit(play_rounds)") == 1
    assert_close((sharded, trace), jboost.run(booster, state, CONTEXTS, TARGETS))
    assert_split_in_two(booster.update(sharded, CONTEXTS[0], TARGETS[0])[0])


def test_the_memory_of_all_the_devices_is_counted(monkeypatch):
    booster = drivers.booster()
    needed = memory.size_in_bytes(drivers.start(booster))
    monkeypatch.setattr(memory, "device_bytes", lambda device: 0.6 * needed)
    with pytest.raises(MemoryError, match="init_sharded"):
        drivers.start(booster)
    with pytest.raises(MemoryError, match="add hosts"):  # these two devices share one memory
        jboost.init_sharded(booster, jax.random.key(0), CONTEXTS[0])
    monkeypatch.setattr(jboost.sharding, "_num_memories", lambda mesh: mesh.size)
    assert_split_in_two(jboost.init_sharded(booster, jax.random.key(0), CONTEXTS[0]))


def test_bad_arguments_are_named():
    key, context = jax.random.key(0), CONTEXTS[0]
    with pytest.raises(ValueError, match="num_learners must be a multiple of the 2 devices"):
        jboost.init_sharded(drivers.booster(num_learners=3), key, context)
    with pytest.raises(ValueError, match="device twice"):
        jboost.init_sharded(drivers.booster(), key, context, jax.devices()[:1] * 2)


@pytest.mark.slow
def test_two_processes_give_the_result_of_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "True"
    environment["JAX_ENABLE_X64"] = str(jax.config.jax_enable_x64)
    workers = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.drivers.two_processes", str(port), str(rank)],
            cwd=Path(__file__).parents[2],
            env=environment,
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank in range(2)
    ]
    try:
        outputs = [worker.communicate(timeout=300)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert [worker.returncode for worker in workers] == [0, 0]
    expected = two_processes.work(None)
    for output in outputs:
        found = json.loads(re.search(r"^\{.*\}$", output, re.MULTILINE)[0])
        assert_close({name: np.array(values) for name, values in found.items()}, expected)
