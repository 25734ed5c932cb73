"""One of the two processes of `test_sharding`. Its arguments are a port and a rank."""

import functools
import json
import sys

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxlib import _jax

import jboost
from tests.drivers import cases as drivers


def work(devices):
    """A grid and one booster's learners, each shared among the devices if there are any."""
    booster, stream = drivers.booster(), drivers.regression(rows=7)
    grid = jboost.simulate(booster, stream, seeds=3, devices=devices)
    if devices is None:
        state = drivers.start(booster)
    else:
        state = jboost.init_sharded(booster, jax.random.key(0), stream[0][0], devices)
    state, trace = jboost.run(booster, state, *stream, chunk_size=4)
    if devices is not None:
        state = multihost_utils.process_allgather(state, tiled=True)
    (coefficients,) = jax.tree.leaves(state.learners.copies)
    found = {"grid": grid.trace.actions, "actions": trace.actions, "state": coefficients}
    return jax.tree.map(np.asarray, found)


def main(port, rank):
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 1)
    # JAX has no setting for this, and Gloo would listen on the host name's address.
    _jax.make_gloo_tcp_collectives = functools.partial(
        _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
    )
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, rank, cluster_detection_method="deactivate", coordinator_bind_address=address
    )
    assert (jax.device_count(), jax.local_device_count()) == (2, 1)
    print("\n" + json.dumps({name: one.tolist() for name, one in work(jax.devices()).items()}))
    jax.distributed.shutdown()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
