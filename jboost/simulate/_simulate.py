"""`simulate`: checks its arguments, runs the pieces, and labels what they return."""

import math
import numbers
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jboost import _checks, _memory, _rounds
from jboost._chunks import progress_bar
from jboost._types import Algorithm, PyTree
from jboost.sharding import check_devices
from jboost.simulate import _pieces, _settings, _streams
from jboost.simulate._cell import Cell, CellResult
from jboost.simulate._labelled import Labelled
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
) -> Simulation:
    """Runs every combination of seed, settings and stream, each from a fresh state.

    Args:
        algorithm: An `OnlineBooster` or a bandit.
        streams: One stream, or a list or dict of streams of the same shapes. A stream is a tuple
            `(contexts, targets)` or a JAX function `(key, t) -> (context, target)`, which gets a
            new key each round. An adversary is a function `(key, t, last_action)`; before the
            first round, the last action is the set's centre. For a bandit the targets are the
            costs of all arms, and a mask may follow as a third item.
        seeds: How many, or the seeds themselves. A seed starts the state, as `jax.random.key(seed)`
            would, and fixes the draws of a bandit and of a stream, the same for all settings.
        settings: Lists of values by field name, such as `"gamma"` or `"learner.step"`. Each makes
            an axis. Values may differ in real numbers only, and all are validated.
        num_rounds: T, the rows in each run. Functions need it, and arrays are cut to it.
        comparators: What to measure regret against: an action or a JAX function from a context to
            an action, or a dict of several by name. For a bandit an action may be an arm's number.
        batch_size: The rows in a round, as in `run`.
        num_points: The most points, evenly spaced, at which to record the cumulative losses.
        keep_trace: Whether to keep every row's action and loss. Without them, and with functions
            for streams, memory does not grow with T.
        keep_states: Whether to keep the final states.
        devices: Devices to share the grid, such as `jax.devices()`. Under `jax.distributed` every
            process makes the same call and gets the whole result.
        max_bytes: The memory to use on each device, by default half of it. A larger grid runs in
            equal pieces, which share one compilation.
        progress: Whether to show a bar that moves after each piece. Needs `jboost[progress]`.

    Raises:
        ValueError: An array has a bad target. One from a function is skipped, with a warning.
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
    _rounds.check_algorithm(algorithm)
    seed_labels = _check_seeds(seeds)
    combinations, setting_axes = _settings.combine(algorithm, {} if settings is None else settings)
    draws, sources, stream_labels, num_rounds = _streams.gather(algorithm, streams, num_rounds)
    comparators = _check_comparators(algorithm, comparators)
    batch_size = _checks.integer("batch_size", batch_size)
    num_points = _checks.integer("num_points", num_points)
    devices = None if devices is None else check_devices(devices)
    max_bytes = None if max_bytes is None else _checks.positive("max_bytes", max_bytes)

    window = -(-num_rounds // (num_points * batch_size)) * batch_size
    if num_rounds + window > np.iinfo(np.int32).max:
        raise ValueError(
            f"num_rounds must be below 2**31 by {window:,} or more, got {num_rounds:,}"
        )
    rivals = tuple(comparators.values())
    cell = Cell(draws, rivals, num_rounds, window, batch_size, bool(keep_trace), bool(keep_states))
    axes = {"seed": seed_labels, **setting_axes, "stream": stream_labels}
    shape = len(seed_labels), math.prod(map(len, setting_axes.values())), len(stream_labels)
    grid = _pieces.Grid(cell, combinations, seed_labels.astype(np.uint32), sources, shape)

    whole = None
    try:
        with progress_bar(progress, math.prod(shape), "run") as advance:
            for place, outcome in _pieces.run_pieces(grid, _pieces.plan(grid, devices, max_bytes)):
                if isinstance(draws, _streams.Recorded):
                    raise_if_skipped(algorithm, outcome, stream_labels[place[2]])
                whole = _store(whole, outcome, place, shape)
                advance(outcome.num_skipped.size)
    except KeyboardInterrupt:
        if whole is None:
            raise
        raise SimulationInterrupted(_label(whole, cell, axes, list(comparators))) from None
    assert whole is not None
    if not _checks.is_traced(whole.num_skipped) and whole.num_skipped.any():
        warnings.warn(
            f"{whole.num_skipped.sum():,} rows with bad targets were skipped, the first in round "
            f"{whole.first_skipped.min():,}: see num_skipped",
            RuntimeWarning,
            stacklevel=2,
        )
    return _label(whole, cell, axes, list(comparators))


def _check_seeds(seeds: Any) -> np.ndarray:
    if isinstance(seeds, numbers.Number):
        seeds = range(_checks.integer("seeds", seeds))
    if isinstance(seeds, jax.Array) and jnp.issubdtype(seeds.dtype, jnp.integer):
        seeds = seeds.tolist()
    if not np.iterable(seeds) or not (seeds := list(seeds)):
        raise ValueError(f"seeds must be a count or a list of integers, got {seeds!r}")
    return np.array([_checks.integer("each seed", s, 0, 2**32 - 1) for s in seeds], np.int64)


def _check_comparators(algorithm: Algorithm, comparators: Any) -> dict[Any, Any]:
    def check(one: Any) -> PyTree:
        if callable(one):
            return _streams.as_pytree(one)
        if _rounds.is_bandit(algorithm) and isinstance(one, numbers.Integral):
            center = _streams.first_action(algorithm)
            last_arm = None if center is None else center.size - 1
            return _checks.integer("a comparator's arm", one, 0, last_arm)
        return _checks.real("a comparator's action", one, scalar=False)

    if not isinstance(comparators, Mapping):
        comparators = {} if comparators is None else {0: comparators}
    _streams.as_labels(list(comparators))
    return {name: check(one) for name, one in comparators.items()}


def raise_if_skipped(algorithm: Algorithm, outcome: CellResult, stream_labels: np.ndarray) -> None:
    if _checks.is_traced(outcome.num_skipped) or not outcome.num_skipped.any():
        return
    rows = np.asarray(outcome.first_skipped).min(axis=(0, 1))
    skipped = np.arange(rows.min() + 1) == rows.min()
    try:
        _rounds.raise_if_skipped(algorithm, skipped, np.ones(len(skipped)))
    except ValueError as error:
        raise ValueError(f"in stream {stream_labels.item(rows.argmin())!r}, {error}") from None


def _store(
    whole: PyTree, outcome: CellResult, place: tuple[slice, ...], shape: tuple[int, ...]
) -> PyTree:
    """Writes a piece into the whole grid's outcome, which the first piece gives its shapes."""

    def allocate(leaf: Any) -> PyTree:
        xp = jnp if _checks.is_traced(leaf) else np
        return xp.full(shape + leaf.shape[3:], np.nan if leaf.dtype.kind == "f" else 0, leaf.dtype)

    def write(target: Any, leaf: Any) -> PyTree:
        if isinstance(target, jax.Array):
            return target.at[place].set(leaf)
        target[place] = leaf
        return target

    if whole is None:
        needed = _memory.size_in_bytes(outcome) / outcome.num_skipped.size * math.prod(shape)
        if jax.default_backend() == "cpu" and needed > _memory.device_bytes():
            raise MemoryError(
                f"the results would need {needed / 2**30:,.1f} GiB: pass keep_trace=False and "
                "keep_states=False to keep summaries only"
            )
        whole = jax.tree.map(allocate, outcome)
    return jax.tree.map(write, whole, outcome)


def _label(
    whole: CellResult, cell: Cell, axes: dict[str, Any], comparators: list[Any]
) -> Simulation:
    def label(values: Any, **more: Any) -> Labelled:
        shape = tuple(map(len, axes.values())) + values.shape[3:]
        return Labelled(values.reshape(shape), axes | more)

    ends = np.arange(1, whole.window_losses.shape[3] + 1) * cell.window
    ends = np.minimum(ends, cell.num_rounds)
    totals = whole.window_losses.swapaxes(3, 4).astype(float).cumsum(axis=4)
    with np.errstate(invalid="ignore"):  # NaN if every row was skipped
        mean_loss = totals[..., 0, -1] / (cell.num_rounds - whole.num_skipped)
    rivals = label(totals[..., 1:, :], comparator=_streams.as_labels(comparators), round=ends)
    rows = np.arange(1, cell.num_rounds + 1) if cell.keep_trace else None
    return Simulation(
        axes,
        label(mean_loss),
        label(totals[..., 0, :], round=ends),
        rivals if comparators else None,
        label(whole.num_skipped),
        jax.tree.map(lambda leaf: label(leaf, round=rows), whole.trace),
        jax.tree.map(label, whole.state),
    )
