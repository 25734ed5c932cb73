"""What a call was: the settings that its result holds, and the names of its runs in a folder."""

import collections
import itertools
from collections.abc import Mapping
from typing import Any

import jax
import jaxlib
import numpy as np

from jboost._core.types import Algorithm, PyTree
from jboost._core.version import __version__
from jboost._kernels.loop import Row
from jboost.run import rounds
from jboost.simulate import environment
from jboost.simulate._describe import checksum, describe, digest, digest_code, mark_swept
from jboost.simulate._jobs import Job
from jboost.simulate._keys import with_keys
from jboost.simulate._settings import Case, Choices
from jboost.simulate._streams import Generated, StreamSet

VERSIONS = {"jboost": __version__, "jax": jax.__version__, "jaxlib": jaxlib.__version__}
_PER_RUN = ("algorithm", "algorithms", "streams", "delay", "code")  # the rest all runs share


def settings_of(
    algorithm: Algorithm,
    choices: Choices,
    axes: dict[str, np.ndarray],
    stream_sets: list[StreamSet],
    arguments: dict[str, Any],
) -> dict[str, Any]:
    """A call in plain data. `arguments` holds those that need no special care."""
    swept = {
        name: dict(zip(axes[name].tolist(), map(describe, values), strict=True))
        for name, values in choices.items()
    }
    several = swept.pop("algorithm", None)
    algorithms = list(several.values()) if several else [describe(algorithm)]
    streams = {
        axes["stream"].item(position): _describe_stream(one, index)
        for one in stream_sets
        for index, position in enumerate(one.positions)
    }
    settings = {"algorithms": several} if several else {"algorithm": algorithms[0]}
    settings |= {"swept": swept, "streams": streams} | describe(arguments)
    for name in swept:
        path = str(name).split(".")
        for one in algorithms:
            mark_swept(one, path)
        if path[0] == "environment":
            for label in (key for key, one in streams.items() if isinstance(one, dict)):
                mark_swept(streams, [label, *path[1:]])
        if name == "delay":
            mark_swept(settings, path)
    return settings | {"x64": jax.enable_x64.value, "prng": jax.default_prng_impl.value}


def in_folder(
    settings: dict[str, Any], jobs: list[Job], axes: dict[str, np.ndarray]
) -> tuple[dict[str, Any], list[tuple[str, list[str]]]]:
    """The facts that a folder holds a call to, and each job's name with those of its runs.

    A function is known by what it computes, since its name says too little.
    """
    facts = {name: value for name, value in settings.items() if name != "swept"}
    facts |= {"versions": VERSIONS, "streams": dict(settings["streams"]), "code": {}}
    facts |= {"record": settings["record"] is not None}
    facts["the order of the comparators"] = list(settings["comparators"])
    context, policies = jobs[0].shapes().row.context, jobs[0].cell.comparators.policies
    facts["comparators"] = {
        name: _of_function(policy, context) if callable(policy) else describe(policy)
        for name, policy in zip(settings["comparators"], policies, strict=True)
    }
    if isinstance(streams := jobs[0].cell.feed.streams, Generated):
        arguments = jax.random.key(0), np.int32(0), jobs[0].shapes().action
        for label, branch in zip(jobs[0].streams.tolist(), streams.branches(), strict=True):
            facts["streams"][label] = _of_function(branch, *arguments)

    common, names = {name: one for name, one in facts.items() if name not in _PER_RUN}, []
    for job in jobs:
        case = jax.tree.map(np.asarray, job.cases[0])
        layout = digest(describe(jax.tree.map(lambda leaf: str(jax.typeof(leaf)), case)))
        code = _code(job, case)
        for parts in _parts_swept(job, settings["swept"], axes):
            for what, found in code.items():
                facts["code"][f"{what} ({digest(layout, parts)[:6]})"] = found
        names.append((digest(common, layout, code), _run_names(job, facts["streams"])))
    return facts, names


def _describe_stream(streams: StreamSet, index: int) -> Any:
    if streams.environment is not None:
        return describe(streams.environment)
    if isinstance(streams.draws, Generated):
        return describe(streams.draws.functions[index])
    return checksum(jax.tree.map(lambda leaf: leaf[index], streams.sources))


def _of_function(function: Any, *arguments: PyTree) -> str:
    return f"function {digest_code(lambda *given: function(*given), *arguments)[:12]}"


def _code(job: Job, case: Case) -> dict[str, str]:
    """What the algorithm, the environment and `record` compute, whatever their real settings."""
    shapes, key = job.shapes(), jax.random.key(0)

    def first_round(algorithm: Algorithm, key: jax.Array, row: Row) -> PyTree:
        return rounds.play(algorithm, algorithm.init(key, row.context), row)

    def first_step(world: environment.Environment, key: jax.Array, action: jax.Array) -> PyTree:
        scene = environment.begin(world, key)
        return world.allowed_arms(scene.state), environment.answer(world, scene, key, action)

    def watch(algorithm: Algorithm, state: PyTree, row: Row) -> PyTree:
        assert job.cell.record is not None
        return rounds.recorded(job.cell.record, algorithm, with_keys(state), row)

    row = shapes.row
    code = {type(case.algorithm).__name__: _of_function(first_round, case.algorithm, key, row)}
    if (world := case.environment) is not None:
        code[type(world).__name__] = _of_function(first_step, world, key, shapes.action)
    if job.cell.record is not None:
        code["record"] = _of_function(watch, case.algorithm, shapes.progress.carry.state, row)
    return code


def _parts_swept(job: Job, swept: Mapping[str, dict], axes: dict[str, np.ndarray]) -> set[tuple]:
    """The labels of a job's whole parts. Two optimisers, say, differ in nothing but their code."""
    is_part = [
        name == "algorithm" or any(isinstance(one, dict | str) for one in swept[name].values())
        for name in list(axes)[1:-1]
    ]
    positions = np.unravel_index(job.in_grid[0].ravel(), list(map(len, axes.values())))
    labels = [row[at].tolist() for row, at in zip(axes.values(), positions, strict=True)]
    if job.cases[0].environment is None:
        labels[-1] = [None] * len(labels[-1])
    return set(zip(*itertools.compress(labels, [False, *is_part, True]), strict=True))


def _run_names(job: Job, streams: dict[Any, Any]) -> list[str]:
    """Runs that are alike, as when a baseline ignores a setting, are numbered."""
    cases = [digest(describe(jax.tree.map(np.asarray, case))) for case in job.cases]
    has_case = job.cases[0].environment is not None
    sources = [digest(one, None if has_case else streams[one]) for one in job.streams.tolist()]
    seen: collections.Counter = collections.Counter()
    names = []
    for run in itertools.product(job.seeds.tolist(), cases, sources):
        seen[run] += 1
        names.append(" ".join(map(str, (*run, seen[run]))))
    return names
