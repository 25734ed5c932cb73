"""Boosting for online convex optimisation, after Hazan and Singh (2021)."""

from jboost import learners, losses, sets
from jboost._struct import Struct, static
from jboost.extension import extend
from jboost.online import OnlineBooster
from jboost.run import BanditTrace, RunInterrupted, Trace, run
from jboost.sharding import init_sharded, shard
from jboost.simulate import Labelled, Simulation, SimulationInterrupted, simulate

__all__ = [
    "BanditTrace",
    "Labelled",
    "OnlineBooster",
    "RunInterrupted",
    "Simulation",
    "SimulationInterrupted",
    "Struct",
    "Trace",
    "extend",
    "init_sharded",
    "learners",
    "losses",
    "run",
    "sets",
    "shard",
    "simulate",
    "static",
]
