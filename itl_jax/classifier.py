"""Classification by sparse representation: Algorithm 3 and its least-squares siblings."""

from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from itl_jax.batching.blocks import map_rows, merge_vmaps
from itl_jax.core.arithmetic import (
    indices,
    matmul,
    mixed_products,
    nan_unless,
    real_size,
    safe_norm,
    safe_sqrt,
)
from itl_jax.core.atoms import unit_atoms
from itl_jax.core.kernel import half_square, nok_rho
from itl_jax.core.method import floored_width
from itl_jax.core.problem import Row
from itl_jax.core.units import unit_row
from itl_jax.host.arguments import check_bytes, check_count
from itl_jax.host.call import check_solved
from itl_jax.host.checks import check_parameter
from itl_jax.host.conversion import as_plain, is_known
from itl_jax.host.programs import compiled_by_rows
from itl_jax.solution import Solution, Status

Rule = Literal["weighted", "nok", "l2"]


def classify(
    dictionary: Float[ArrayLike, "m atoms"],
    labels: Int[ArrayLike, " atoms"],
    signal: Float[ArrayLike, "*batch m"],
    solution: Solution,
    *,
    rule: Rule = "weighted",
    p: ArrayLike = 1.7,
) -> Int[Array, "*batch"]:
    """The label whose own atoms in `solution` explain the signal best.

    Only classes with a selected atom compete, so the cost does not depend on how many there are.

    Args:
        dictionary: `(m, N)`, as given to the solver.
        labels: one non-negative integer for each atom, not necessarily consecutive.
        signal: `(..., m)`, as given to the solver.
        solution: what the solver returned. Its mask applies here too.
        rule: how to measure the error e that a class leaves. `"weighted"` is ‖√w·e‖ under the
            solution's weights, `"l2"` is ‖e‖, and `"nok"` is the NOK loss (Algorithm 3).
        p: the order of the `"nok"` rule.

    Returns:
        One label for each signal, or -1 where no atom was selected or the input is invalid.

    Examples:
        >>> from itl_jax import omp
        >>> dictionary, signals = [[1, 0], [0, 1]], [[3, 1], [1, 3], [0, 0]]
        >>> print(classify(dictionary, [7, 4], signals, omp(dictionary, signals, 2)))
        [ 7  4 -1]
    """
    axes, *arguments = _checked(dictionary, labels, signal, solution, rule, p, None)
    return _classify(axes, rule, *arguments)


def class_residuals(
    dictionary: Float[ArrayLike, "m atoms"],
    labels: Int[ArrayLike, " atoms"],
    signal: Float[ArrayLike, "*batch m"],
    solution: Solution,
    n_classes: int,
    *,
    rule: Rule = "weighted",
    p: ArrayLike = 1.7,
) -> Float[Array, "*batch n_classes"]:
    """The differentiable error that each class `0..n_classes-1` leaves, as `classify` measures it.

    A class with no selected atom leaves the whole signal. An invalid row is NaN.

    Args:
        n_classes: one more than the largest label.

    Returns:
        `(..., n_classes)`, an error for each signal and class.

    Examples:
        >>> from itl_jax import omp
        >>> atoms, signal = [[1, 0], [0, 1]], [3, 1]
        >>> solution = omp(atoms, signal, 2)
        >>> print(class_residuals(atoms, [0, 1], signal, solution, n_classes=2).round())
        [1. 3.]
    """
    n_classes = check_count("n_classes", n_classes)
    axes, *arguments = _checked(dictionary, labels, signal, solution, rule, p, n_classes)
    check_bytes(
        "With this `n_classes`, one row",
        4 * n_classes * solution.support.shape[-1],
        "Renumber the labels.",
    )
    return _class_residuals(axes, rule, n_classes, *arguments)


def selected_class_residuals(
    dictionary: Any, labels: Any, signal: Any, solution: Solution, rule: Rule, p: ArrayLike
) -> tuple[Int[Array, "*batch slots"], Float[Array, "*batch slots"]]:
    """The label and the class residual of each selected atom, after label -1 for no class."""
    axes, *arguments = _checked(dictionary, labels, signal, solution, rule, p, None)
    return _selected_class_residuals(axes, rule, *arguments)


def check_labels(name: str, labels: Any, shape: tuple[int, ...], limit: int | None = None) -> Array:
    """Returns `labels` as an integer array of the given shape, with values below `limit`."""
    labels = as_plain(name, labels)
    if not jnp.issubdtype(labels.dtype, jnp.integer):
        raise TypeError(
            f"`{name}` must hold integers, but its dtype is {labels.dtype}. Encode it with "
            "`np.unique(..., return_inverse=True)`."
        )
    if labels.shape != shape:
        raise ValueError(f"`{name}` must have shape {shape}, but its shape is {labels.shape}.")
    bound = np.iinfo(np.int32).max if limit is None else limit
    values = jax.device_get(labels) if is_known(labels) else np.zeros(0)
    if values.size and not 0 <= values.min() <= values.max() < bound:
        cure = "Renumber them" if limit is None else "Renumber them or raise `n_classes`"
        raise ValueError(
            f"`{name}` must be non-negative and below {bound}, but they run from {values.min()} "
            f"to {values.max()}. {cure}."
        )
    return jnp.asarray(labels.astype(np.int32))


def _checked(
    dictionary: Any, labels: Any, signal: Any, solution: Solution, rule: str, p: Any, limit: Any
) -> tuple[Any, ...]:
    if rule not in get_args(Rule):
        raise ValueError(f"`rule` must be one of {get_args(Rule)}, but it is {rule!r}.")
    needed = ["mask", "weights"] if rule == "weighted" else ["mask"]
    dictionary, signal = check_solved(dictionary, signal, solution, needed, f"the rule {rule!r}")
    labels = check_labels("labels", labels, dictionary.shape[1:], limit)
    return (
        signal.ndim - 1,
        (dictionary, labels, check_parameter("p", p, signal)),
        (signal, solution),
    )


@compiled_by_rows(1)
def _classify(rule: Rule, *arguments: Any) -> Array:
    def winners(shared: Any, batch: Any) -> Array:
        owners, costs = _slot_costs(rule, shared, batch)
        best = jnp.argmin(jnp.where(owners >= 0, costs, jnp.inf), axis=1, keepdims=True)
        return jnp.where(jnp.isnan(costs[:, 0]), -1, jnp.take_along_axis(owners, best, 1)[:, 0])

    return merge_vmaps(winners)(*lax.stop_gradient(arguments))


@compiled_by_rows(2)
def _class_residuals(rule: Rule, n_classes: int, shared: Any, batch: Any) -> Array:
    owners, costs = _slot_costs(rule, shared, batch)
    # The first slot that a class owns, or else slot 0, which no class owns.
    slots = jnp.argmax(owners[:, None, :] == indices(n_classes)[None, :, None], axis=2)
    return nan_unless(shared[1].max() < n_classes, jnp.take_along_axis(costs, slots, 1))


def _slot_costs(
    rule: Rule, shared: tuple[Array, Array, Array], batch: tuple[Array, Solution]
) -> tuple[Array, Array]:
    """The class that owns each slot of the support, and its cost, after a slot for no class."""
    dictionary, labels, p = shared

    @jax.checkpoint
    def one(item: tuple[Array, Solution]) -> tuple[Array, Array]:
        solution = item[1]
        row, peak, valid = unit_row(Row(item[0], solution.mask, {"p": p}), finite)
        valid &= (solution.status != Status.INVALID_INPUT) & (labels.min() >= 0)
        support = jnp.pad(solution.support, (1, 0), constant_values=-1)
        owners = jnp.where(support >= 0, labels[support], -1)
        values = jnp.pad(jnp.where(valid, solution.values, 0), (1, 0)).astype(row.signal.dtype)
        values *= atoms.lengths[support] / peak
        chosen = row.observed(atoms.gather(support))
        by_class = jnp.where(owners[:, None] == owners[None], values, 0)
        errors = row.signal[None] - matmul(by_class, chosen)
        if rule == "nok":
            sigma = floored_width(row, row.signal - matmul(values, chosen))
            losses = nok_rho(half_square(real_size(errors), sigma), row.params["p"])
            costs = losses.sum(axis=1) / row.n_observed()
        elif rule == "weighted":
            roots = safe_sqrt(jnp.where(valid, solution.weights, 0))
            costs = peak * safe_norm(roots[None].astype(peak.dtype) * errors)
        else:
            costs = peak * safe_norm(errors)
        return owners, nan_unless(valid, costs)

    with mixed_products(dictionary):
        atoms, finite = unit_atoms(dictionary)
        return map_rows(one, batch, 2 * batch[1].support.shape[1] * dictionary[:, 0].nbytes)


_selected_class_residuals = compiled_by_rows(1)(_slot_costs)
