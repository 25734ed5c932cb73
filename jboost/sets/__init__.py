"""Decision sets: the bounded convex sets in which actions lie."""

from jboost.sets._balls import L1Ball, L2Ball
from jboost.sets._base import ConvexSet
from jboost.sets._box import Box
from jboost.sets._simplices import CappedSimplex, Simplex

__all__ = ["Box", "CappedSimplex", "ConvexSet", "L1Ball", "L2Ball", "Simplex"]
