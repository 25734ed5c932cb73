"""Drives an algorithm over a stream. Its modules with plain names serve the other drivers too."""

from jboost.run._chunked import RunInterrupted
from jboost.run._run import run
from jboost.run.delay import Waiting
from jboost.run.traces import BanditTrace, Trace

__all__ = ["BanditTrace", "RunInterrupted", "Trace", "Waiting", "run"]
