"""Boosting for online convex optimisation, after Hazan and Singh (2021)."""

from jboost import bandit, checkpoint, learners, losses, optimizers, sets, testing
from jboost._core.struct import Struct, static
from jboost._core.version import __version__ as __version__
from jboost.bandit import BanditBooster, CandidateBandit, ContextualBandit
from jboost.batch import BatchBooster
from jboost.checkpoint import CheckpointError, load, save
from jboost.edge import Edge, estimate_edge, stage_edges
from jboost.extension import extend
from jboost.memory import MemoryBooster
from jboost.online import OnlineBooster
from jboost.run import BanditTrace, RunInterrupted, Trace, Waiting, run
from jboost.sharding import init_sharded, shard
from jboost.simulate import Labelled, Simulation, SimulationInterrupted, best_mixture, simulate
from jboost.simulate.environment import Environment

checkpoint.keep_old_paths()

__all__ = [
    "BanditBooster",
    "BanditTrace",
    "BatchBooster",
    "CandidateBandit",
    "CheckpointError",
    "ContextualBandit",
    "Edge",
    "Environment",
    "Labelled",
    "MemoryBooster",
    "OnlineBooster",
    "RunInterrupted",
    "Simulation",
    "SimulationInterrupted",
    "Struct",
    "Trace",
    "Waiting",
    "bandit",
    "best_mixture",
    "estimate_edge",
    "extend",
    "init_sharded",
    "learners",
    "load",
    "losses",
    "optimizers",
    "run",
    "save",
    "sets",
    "shard",
    "simulate",
    "stage_edges",
    "static",
    "testing",
]
