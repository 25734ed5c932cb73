"""`simulate`: checks its arguments, runs the pieces, and labels what they return."""

import math
import numbers
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jboost._core import checks
from jboost._core.types import Algorithm, PyTree
from jboost._kernels.chunks import progress_bar
from jboost.losses import Loss
from jboost.run import rounds
from jboost.sharding import check_devices
from jboost.simulate import _assembly, _pieces, _settings, _streams
from jboost.simulate._assembly import Part
from jboost.simulate._cell import Cell, CellResult
from jboost.simulate._labelled import as_labels
from jboost.simulate._programs import Tiling
from jboost.simulate._result import Simulation

_PROGRESS_STEPS = 100  # in each run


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


class _Job(NamedTuple):
    """The cells that share a compilation: their positions in the grid, and how to run them."""

    algorithm: Algorithm
    settings: list[int]
    streams: list[int]
    grid: _pieces.Grid
    tiling: Tiling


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
) -> Simulation:
    """Runs every combination of seed, settings and stream, each from a fresh state.

    Args:
        algorithm: An `OnlineBooster`, a bandit, or any pytree with the same public methods. A list
            or dict of several makes an axis `"algorithm"`.
        streams: One stream, or a list or dict of streams of the same shapes. A stream is a tuple
            `(contexts, targets)` or a JAX function `(key, t) -> (context, target)`, which gets a
            new key each round. An adversary is a function `(key, t, last_action)`; before the
            first round, the last action is the set's centre. For a bandit the targets are the
            costs of all arms, and a mask may follow as a third item. An `Environment` is a stream
            with a state, which answers each action.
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
        batch_size: The rows in a round, as in `run`.
        num_points: The most points, evenly spaced, at which to record the cumulative losses.
        keep_trace: Whether to keep every row's action and loss. Without them, and with functions
            for streams, memory does not grow with T.
        keep_states: Whether to keep the final states.
        devices: Devices to share the grid, such as `jax.devices()`. Under `jax.distributed` every
            process makes the same call and gets the whole result.
        max_bytes: The memory to use on each device, by default half of it. A larger grid runs in
            equal pieces, which share one compilation.
        progress: Whether to show a bar, which also moves within a run. Needs `jboost[progress]`.
        delay: Row t is learnt just after row t + delay is played, as in `run`.

    Raises:
        ValueError: An array has a bad target. Any other is skipped, with a warning.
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
    as_labels(list(comparators))

    # The grid is laid out on the host and its results are gathered there, both on purpose.
    with jax.transfer_guard("allow"), _pieces.own_mesh(devices):
        algorithm, choices, labels = _settings.read(algorithm, {} if settings is None else settings)
        algorithms = choices.get("algorithm", [algorithm])
        center = next(
            (a.decision_set.center for a in algorithms if hasattr(a, "decision_set")), None
        )
        loss = next(
            (one.loss for one in algorithms if isinstance(getattr(one, "loss", None), Loss)), None
        )
        stream_sets, stream_labels, num_rounds = _streams.gather(streams, num_rounds, center)
        bases = [_settings.Case(algorithm, one.environment, delay) for one in stream_sets]
        cases = _settings.combine(bases, choices)

        spacing = _spacing(num_rounds, num_points, batch_size)
        window, stretch = spacing, None
        given = cases, [one[1:] for one in stream_sets], list(comparators.values())
        if progress and not checks.is_staged() and not checks.is_traced(given):
            window, stretch = _stretches(num_rounds, spacing, batch_size)
        sizes = num_rounds, window, batch_size, bool(keep_trace), bool(keep_states)
        cell = Cell(None, (), center, loss, *sizes)

        jobs = []
        for stream_set, own_cases in zip(stream_sets, cases, strict=True):
            for positions, group in _settings.group(own_cases):
                first = own_cases[positions[0]].algorithm
                grid = _pieces.Grid(
                    _cell_for(cell, first, stream_set, comparators),
                    group,
                    seed_labels.astype(np.uint32),
                    stream_set.sources,
                    (len(seed_labels), len(positions), len(stream_set.positions)),
                    stretch,
                )
                tiling = _pieces.plan(grid, devices, max_bytes)  # all fail, or compile, at once
                jobs.append(_Job(first, positions, stream_set.positions, grid, tiling))

        axes = {"seed": seed_labels, **labels, "stream": stream_labels}
        shape = len(seed_labels), len(cases[0]), len(stream_labels)
        parts: list[Part] = []

        def result() -> tuple[CellResult, Simulation]:
            whole = _assembly.merge(parts, shape)
            return whole, _assembly.label(whole, cell, spacing, axes, list(comparators))

        try:
            with progress_bar(progress, math.prod(shape), "run") as advance:
                for job in jobs:
                    _run_job(job, parts, stream_labels, advance)
        except KeyboardInterrupt:
            if not parts:
                raise
            raise SimulationInterrupted(result()[1]) from None
        whole, simulation = result()
    if not checks.is_traced(whole.num_skipped) and whole.num_skipped.any():
        warnings.warn(
            f"{whole.num_skipped.sum():,} rows with bad targets were skipped, the first in round "
            f"{_assembly.first_skipped(whole).min():,}: see num_skipped",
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


def _spacing(num_rounds: int, num_points: int, batch_size: int) -> int:
    """The rows between two recorded totals."""
    spacing = -(-num_rounds // (num_points * batch_size)) * batch_size
    if num_rounds + spacing > np.iinfo(np.int32).max:
        raise ValueError(
            f"num_rounds must be below 2**31 by {spacing:,} or more, got {num_rounds:,}"
        )
    return spacing


def _stretches(num_rounds: int, spacing: int, batch_size: int) -> tuple[int, int]:
    """A window that divides the spacing, and the windows to play between two moves of the bar."""
    most = max(_PROGRESS_STEPS * spacing // num_rounds, 1)
    window = spacing // max(n for n in range(1, most + 1) if spacing // batch_size % n == 0)
    return window, -(-num_rounds // (window * _PROGRESS_STEPS))


def _cell_for(
    cell: Cell, algorithm: Algorithm, streams: _streams.StreamSet, comparators: Mapping[Any, Any]
) -> Cell:
    """Checks the streams and the comparators against an algorithm."""

    def check(one: Any) -> PyTree:
        if callable(one):
            return _streams.as_pytree(one)
        is_scalar = cell.center is None or not jnp.ndim(cell.center)
        if isinstance(one, numbers.Integral) and (rounds.is_bandit(algorithm) or not is_scalar):
            last_arm = None if is_scalar else jnp.size(cell.center) - 1
            return checks.integer("a comparator's arm", one, 0, last_arm)
        return checks.real("a comparator's action", one, scalar=False)

    if streams.has_masks:
        rounds.check_takes_masks(algorithm)
    return cell.replace(
        streams=streams.draws,
        comparators=tuple(map(check, comparators.values())),
        center=None if hasattr(algorithm, "decision_set") else cell.center,
        loss=None if hasattr(algorithm, "loss") else cell.loss,
    )


def _run_job(
    job: _Job, parts: list[Part], stream_labels: np.ndarray, advance: Callable[[float], object]
) -> None:
    """Adds the job's results to `parts` piece by piece, so that an interrupt finds them there."""
    whole, index = None, len(parts)
    for place, piece in _pieces.run_pieces(job.grid, job.tiling, advance):
        if isinstance(job.grid.cell.streams, _streams.Recorded):
            _raise_if_skipped(job.algorithm, piece, stream_labels[job.streams[place[2]]])
        whole = _assembly.store(whole, piece, place, job.grid.shape)
        parts[index:] = [Part(job.settings, job.streams, whole)]


def _raise_if_skipped(algorithm: Algorithm, piece: CellResult, stream_labels: np.ndarray) -> None:
    if checks.is_traced(piece.num_skipped) or not piece.num_skipped.any():
        return
    rows = _assembly.first_skipped(piece)
    skipped = np.arange(rows.min() + 1) == rows.min()
    try:
        rounds.raise_if_skipped(algorithm, skipped, np.ones(len(skipped)))
    except ValueError as error:
        raise ValueError(f"in stream {stream_labels.item(rows.argmin())!r}, {error}") from None
