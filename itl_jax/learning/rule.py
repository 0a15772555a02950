"""What stays the same in all steps of learning: how to code, and which atoms are allowed."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from itl_jax.host.arguments import check_flag, check_solver
from itl_jax.host.given_solver import keywords_of


class Constraint(NamedTuple):
    """The atoms that are allowed.

    Attributes:
        nearest: the nearest allowed atoms.
        is_free: which entries of some atoms may move along a direction.
    """

    nearest: Callable[[Any], Any]
    is_free: Callable[[Array, Array], Array]


ANY_ATOMS = Constraint(lambda atoms: atoms, lambda atoms, direction: jnp.ones(atoms.shape, bool))
POSITIVE_ATOMS = Constraint(
    lambda atoms: atoms.clip(min=0), lambda atoms, direction: (atoms > 0) | (direction > 0)
)


class Rule(NamedTuple):
    """The solver with its keywords, and the constraint on the atoms."""

    solver: Any
    sparsity: int
    constraint: Constraint
    # Whether the signals are to lie in the cone of the atoms.
    positive_codes: bool


def checked_rule(solver: Any, sparsity: int, positive_atoms: Any, options: dict[str, Any]) -> Rule:
    """The `Rule` for these arguments of `learn_dictionary`."""
    check_solver(solver)
    keywords = keywords_of(solver, options)
    if keywords.get("joint"):
        raise ValueError("`joint` is not offered here: all signals would use the same few atoms.")
    if keywords.get("sum_to_one"):
        raise ValueError(
            "`sum_to_one` is not offered here: learned atoms have norm 1. Use `positive` alone."
        )
    if options.get("weights") is not None:
        raise ValueError("`weights` are not offered here. Hide the worst entries with `mask`.")
    constraint = POSITIVE_ATOMS if check_flag("positive_atoms", positive_atoms) else ANY_ATOMS
    return Rule(partial(solver, **options), sparsity, constraint, bool(keywords.get("positive")))
