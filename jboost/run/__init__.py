"""Drives an algorithm over a stream. `rounds` and `delay` also serve the other drivers."""

from jboost.run._run import RunInterrupted, run
from jboost.run.delay import Waiting
from jboost.run.rounds import BanditTrace, Trace

__all__ = ["BanditTrace", "RunInterrupted", "Trace", "Waiting", "run"]
