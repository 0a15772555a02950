"""The keywords that all solvers take. Each is one file."""

from itl_jax.keywords.real import REAL
from itl_jax.keywords.weights import WEIGHTS

# The first is the outermost: it sees the caller's own problem.
KEYWORDS = (WEIGHTS, REAL)
