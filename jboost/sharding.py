"""Spreads one booster's learners over several devices."""

from collections.abc import Sequence
from typing import Any

import jax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jboost._core import memory
from jboost._core.pytree_contexts import as_arrays, keeps_integers
from jboost._core.types import Algorithm, PyTree
from jboost.learners import CopiesLast, Stack
from jboost.run import rounds

__all__ = ["init_sharded", "shard"]

_AXIS = "learners"


def init_sharded(
    algorithm: Algorithm, key: jax.Array, context: Any, devices: Sequence[jax.Device] | None = None
) -> PyTree:
    """`algorithm.init`, with the N learners shared equally among the devices from the start.

    No device ever holds the whole state. `run`, `update` and `predict` take it as any other and
    keep it sharded, exchanging a few numbers per learner each round.

    Args:
        algorithm: An `OnlineBooster` or a bandit, whose N is a multiple of the number of devices.
        key: As for `init`.
        context: An example, which gives the shape only.
        devices: By default `jax.devices()`, which under `jax.distributed` spans all processes.

    Example:
        >>> import jax, jboost
        >>> from jboost import learners, losses, sets
        >>> booster = jboost.OnlineBooster(
        ...     sets.Box(0.0, 2.0), losses.Squared(), learners.RandomTrees(), 8 * jax.device_count()
        ... )
        >>> state = jboost.init_sharded(booster, jax.random.key(0), [0.0, 0.0])
        >>> float(booster.predict(state, [0.5, 7.0]))
        1.0
    """
    rounds.check_algorithm(algorithm)
    mesh, context = _mesh(devices), as_arrays("context", context, keeps_integers(algorithm))
    # Under a mesh, `init` compares the state's size with the memory of all its devices.
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
        shapes = jax.eval_shape(_init, algorithm, key, context)
    memory.check_fits(
        lambda: shapes,
        "lower num_learners or add hosts",
        _num_memories(mesh),
        jax.device_put(0, mesh.local_devices[0]),
    )
    shardings = _shardings(shapes, mesh)
    with jax.set_mesh(mesh):
        return jax.jit(_init, out_shardings=shardings)(algorithm, key, context)


def shard(state: PyTree, devices: Sequence[jax.Device] | None = None) -> PyTree:
    """Shares the learners of an existing state, such as one just loaded, among the devices.

    `jax.device_get(state)` is the way back.
    """
    return jax.device_put(state, _shardings(state, _mesh(devices)))


def check_devices(devices: Any) -> tuple[Any, ...]:
    devices = tuple(devices) if isinstance(devices, Sequence) else ()
    if not devices or not all(isinstance(device, jax.Device) for device in devices):
        raise TypeError("devices must be a list of one or more devices, such as jax.devices()")
    if len(set(devices)) < len(devices):
        raise ValueError("devices must not name a device twice")
    return devices


def _mesh(devices: Sequence[jax.Device] | None) -> Mesh:
    devices = check_devices(jax.devices() if devices is None else devices)
    return Mesh(devices, (_AXIS,), axis_types=(AxisType.Auto,))


def _num_memories(mesh: Mesh) -> int:
    """Each accelerator has its own memory, but the CPU devices of a process share one."""
    devices = mesh.devices.flat
    return len({one.process_index if one.platform == "cpu" else one for one in devices})


def _init(algorithm: Algorithm, key: jax.Array, context: jax.Array) -> PyTree:
    return algorithm.init(key, context)


def _shardings(state: PyTree, mesh: Mesh) -> PyTree:
    """Splits the learner axis of each stack's copies, and repeats all else on every device."""

    def split(node: PyTree) -> PyTree:
        if not isinstance(node, CopiesLast):
            return split_axis(node, 0)
        return jax.tree.map(lambda leaf: split_axis(leaf, leaf.ndim - 1), node)

    def split_axis(leaf: Any, axis: int) -> NamedSharding:
        if leaf.shape[axis] % mesh.size:
            raise ValueError(f"num_learners must be a multiple of the {mesh.size} devices")
        return NamedSharding(mesh, PartitionSpec(*[None] * axis, _AXIS))

    def place(node: PyTree) -> PyTree:
        if isinstance(node, Stack):
            copies = jax.tree.map(split, node.copies, is_leaf=lambda x: isinstance(x, CopiesLast))
            return Stack(_shardings(node.shared, mesh), copies)
        return NamedSharding(mesh, PartitionSpec())

    return jax.tree.map(place, state, is_leaf=lambda node: isinstance(node, Stack))
