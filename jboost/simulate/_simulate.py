"""`simulate`: checks its arguments, lays out the grid, and labels what the runs return."""

import math
import numbers
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import checks
from jboost._core.pytree_contexts import keeps_integers
from jboost._core.types import Algorithm, PyTree
from jboost.losses import Loss
from jboost.run import rounds
from jboost.sharding import check_devices
from jboost.simulate import _assembly, _identity, _pieces, _settings, _streams
from jboost.simulate._cell import Cell
from jboost.simulate._comparators import Comparators
from jboost.simulate._feed import Feed
from jboost.simulate._grid import Grid
from jboost.simulate._jobs import Job
from jboost.simulate._labelled import as_labels
from jboost.simulate._result import Simulation


class SimulationInterrupted(KeyboardInterrupt):
    """What Ctrl-C raises in `simulate` once a piece of the grid has finished.

    Attributes:
        simulation: The results so far. Runs that did not finish have NaN for their losses.
    """

    def __init__(self, simulation: Simulation) -> None:
        super().__init__(simulation)
        self.simulation = simulation

    def __str__(self) -> str:
        return "stopped early; .simulation holds the runs that finished"


def simulate(
    algorithm: Algorithm,
    streams: Any,
    *,
    seeds: int | Sequence[int] = 1,
    settings: Mapping[str, Any] | None = None,
    num_rounds: int | None = None,
    comparators: Any = None,
    batch_size: int = 1,
    num_points: int = 100,
    keep_trace: bool = True,
    keep_states: bool = False,
    devices: Sequence[jax.Device] | None = None,
    max_bytes: float | None = None,
    progress: bool = False,
    delay: int = 0,
    record: Callable[..., PyTree] | None = None,
    folder: str | os.PathLike[str] | None = None,
) -> Simulation:
    """Runs every combination of seed, settings and stream, each from a fresh state.

    Args:
        algorithm: A booster, a bandit, or any pytree with the same public methods. A list
            or dict of several makes an axis `"algorithm"`.
        streams: One stream, or a list or dict of streams of the same shapes. A stream is a tuple
            `(contexts, targets)` or a JAX function `(key, t) -> (context, target)`, which gets a
            new key each round. An adversary is a function `(key, t, last_action)`; before the
            first round, the last action is the set's centre. For a bandit the targets are the
            costs of all arms. A third item may be a mask, or for a booster today's set, as `masks`
            and `within` in `run`. An `Environment` is a stream with a state, which answers each
            action.
        seeds: How many, or the seeds themselves. A seed starts the state, as `jax.random.key(seed)`
            would, and fixes the draws of a bandit and of a stream, the same for all settings.
        settings: Lists of values by field name, such as `"gamma"`, `"learner.depth"`,
            `"environment.leak"` or `"delay"`. Each makes an axis, and a dict in place of a list
            names its values. Values that differ in real numbers only share a compilation; each
            shape or class gets its own. A run that has no such field ignores the setting.
        num_rounds: T, the rows in each run. Functions and environments need it, and arrays are cut
            to it.
        comparators: What to measure regret against: an action or a JAX function from a context to
            an action, or a dict of several by name. For a bandit an action may be an arm's number.
            They are projected onto today's set, and scored on their own last H actions if the loss
            has a memory.
        batch_size: The rows in a round, as in `run`.
        num_points: The most points, evenly spaced, at which to record the cumulative losses.
        keep_trace: Whether to keep every row's action and loss. Without them, and with functions
            for streams, memory does not grow with T.
        keep_states: Whether to keep the final states.
        devices: Devices to share the grid, such as `jax.devices()`. Under `jax.distributed` every
            process makes the same call and gets the whole result.
        max_bytes: The memory to use on each device, by default half of it. A larger grid runs in
            pieces, which share one compilation. On a CPU they also share the cores.
        progress: Whether to show a bar, which also moves within a run. Needs `jboost[progress]`.
        delay: Row t is learnt just after row t + delay is played, as in `run`.
        record: A function `record(algorithm, state, context, target)`, called before each row is
            learnt, as in `run`. The pytree that it returns is kept in the result's `records`.
        folder: Where to keep the grid as it goes. After an interruption the same call plays only
            what is missing, and so does a call with more seeds or more values of settings.

    Raises:
        ValueError: An array has a bad target; any other is skipped, with a warning. Or today's set
            is bad, or the folder holds a grid that differs in more than its seeds and settings.
        SimulationInterrupted: On Ctrl-C, with the pieces that were finished.

    Example:
        >>> import jax, jboost
        >>> from jboost import learners, losses, sets
        >>> def stream(key, t):
        ...     context = jax.random.uniform(key, (2,))
        ...     return context, context.sum()
        >>> booster = jboost.OnlineBooster(
        ...     sets.Box(0.0, 2.0), losses.Squared(), learners.Ridge(), num_learners=8
        ... )
        >>> result = jboost.simulate(
        ...     booster, stream, num_rounds=200, seeds=3, settings={"gamma": [0.5, 1.0]}
        ... )
        >>> result
        Simulation(seed: 3, gamma: 2, stream: 1; 200 rounds)
        >>> result.trace.losses.select(gamma=0.5, stream=0).shape
        (3, 200)
    """
    checks.refuse_forked()
    seed_labels = _check_seeds(seeds)
    batch_size = checks.integer("batch_size", batch_size)
    num_points = checks.integer("num_points", num_points)
    devices = None if devices is None else check_devices(devices)
    max_bytes = None if max_bytes is None else checks.positive("max_bytes", max_bytes)
    if not isinstance(comparators, Mapping):
        comparators = {} if comparators is None else {0: comparators}
    rivals = as_labels(list(comparators))
    if record is not None and not callable(record):
        raise TypeError(f"record must be a function of four arguments, got {record!r}")
    if folder is not None and not isinstance(folder, str | os.PathLike):
        raise TypeError(f"folder must be a string or a Path, got {type(folder).__name__}")

    # The grid is laid out on the host and its results are gathered there, both on purpose.
    with jax.transfer_guard("allow"), _pieces.using(devices) as devices:
        algorithm, choices, labels = _settings.read(algorithm, {} if settings is None else settings)
        algorithms = choices.get("algorithm", [algorithm])
        center = next(
            (a.decision_set.center for a in algorithms if hasattr(a, "decision_set")), None
        )
        scored = next((a for a in algorithms if isinstance(getattr(a, "loss", None), Loss)), None)
        stream_sets, stream_labels, num_rounds = _streams.gather(
            streams, num_rounds, center, keeps_integers(algorithms)
        )
        _streams.review(stream_sets, algorithms)
        bases = [_settings.Case(algorithm, one.environment, delay) for one in stream_sets]
        cases = _settings.combine(bases, choices)
        axes = {"seed": seed_labels, **labels, "stream": stream_labels}
        shape = len(seed_labels), len(cases[0]), len(stream_labels)
        numbering = np.arange(math.prod(shape)).reshape(shape)
        ends = _ends(num_rounds, num_points, batch_size)
        options: dict[str, Any] = {"keep_trace": bool(keep_trace), "keep_states": bool(keep_states)}
        options |= {"batch_size": batch_size, "record": record and _streams.as_pytree(record)}

        jobs = []
        for one, own_cases in zip(stream_sets, cases, strict=True):
            own_cases = [_with_short_delay(case, num_rounds) for case in own_cases]
            for positions, group in _settings.group(own_cases):
                first = own_cases[positions[0]].algorithm
                rounds.check_takes_limits(first, *_streams.limits_of(one.limits).values())
                feed = Feed(one.draws, None if hasattr(first, "decision_set") else center)
                checked = Comparators.checked(comparators.values(), first, center, scored)
                job = Job(
                    Cell(feed, checked, capacity=batch_size, **options),
                    [own_cases[position] for position in positions],
                    group,
                    seed_labels.astype(np.uint32),
                    one.sources,
                    stream_labels[one.positions],
                    numbering[:, positions][:, :, one.positions],
                    ends,
                    num_points,
                )
                jobs.append(job)

        options |= {"comparators": comparators, "delay": delay}
        options |= {"num_rounds": num_rounds, "num_points": num_points}
        described = _identity.settings_of(algorithm, choices, axes, stream_sets, options)
        grid = Grid(jobs, devices, max_bytes)

        def result() -> Simulation:
            fields = _assembly.label(grid.parts(), axes, ends, rivals)
            fields |= {"settings": described, "versions": dict(_identity.VERSIONS)}
            return Simulation(axes, **fields, _mixture=grid.unsolved() if comparators else None)

        if folder is not None:
            grid.keep_in(folder, described, axes)
        try:
            grid.play(progress)
        except KeyboardInterrupt:
            if not grid.parts():
                raise
            raise SimulationInterrupted(result()) from None
        simulation = result()
    num_skipped = simulation.num_skipped.values
    if not checks.is_traced(num_skipped) and num_skipped.any():
        warnings.warn(
            f"{num_skipped.sum():,} rows with bad targets were skipped, the first in round "
            f"{grid.first_skipped():,}: see num_skipped",
            RuntimeWarning,
            stacklevel=2,
        )
    return simulation


def _check_seeds(seeds: Any) -> np.ndarray:
    if isinstance(seeds, numbers.Number):
        seeds = range(checks.integer("seeds", seeds))
    if isinstance(seeds, jax.Array) and jnp.issubdtype(seeds.dtype, jnp.integer):
        seeds = seeds.tolist()
    if not np.iterable(seeds) or not (seeds := list(seeds)):
        raise ValueError(f"seeds must be a count or a list of integers, got {seeds!r}")
    return np.array([checks.integer("each seed", s, 0, 2**32 - 1) for s in seeds], np.int64)


def _ends(num_rounds: int, num_points: int, batch_size: int) -> np.ndarray:
    """The rows played at each recorded total."""
    spacing = -(-num_rounds // (num_points * batch_size)) * batch_size
    if num_rounds + spacing > np.iinfo(np.int32).max:
        raise ValueError(
            f"num_rounds must be below 2**31 by {spacing:,} or more, got {num_rounds:,}"
        )
    return np.minimum(np.arange(spacing, num_rounds + spacing, spacing), num_rounds)


def _with_short_delay(case: _settings.Case, num_rounds: int) -> _settings.Case:
    """A delay past the end of the run would only take memory."""
    return case if case.delay <= num_rounds else case.replace(delay=num_rounds)
