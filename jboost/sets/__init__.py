"""Decision sets: the bounded convex sets in which actions lie."""

from jboost.sets._balls import L1Ball, L2Ball
from jboost.sets._base import ConvexSet
from jboost.sets._birkhoff import Birkhoff
from jboost.sets._box import Box
from jboost.sets._ellipsoid import Ellipsoid
from jboost.sets._face import Face as Face
from jboost.sets._iterative import ConvergenceError
from jboost.sets._polytope import Polytope
from jboost.sets._product import Product
from jboost.sets._simplices import CappedSimplex, Simplex

__all__ = [
    "Birkhoff",
    "Box",
    "CappedSimplex",
    "ConvergenceError",
    "ConvexSet",
    "Ellipsoid",
    "L1Ball",
    "L2Ball",
    "Polytope",
    "Product",
    "Simplex",
]
