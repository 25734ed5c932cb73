"""Runs a grid of seeds × settings × streams in few compiled programs."""

from jboost.simulate._labelled import Band, Labelled
from jboost.simulate._mixture import Mixture, best_mixture
from jboost.simulate._result import Simulation
from jboost.simulate._simulate import SimulationInterrupted, simulate

__all__ = [
    "Band",
    "Labelled",
    "Mixture",
    "Simulation",
    "SimulationInterrupted",
    "best_mixture",
    "simulate",
]
