"""Objectives for `tune`. Each solves a batch with `**params`, and returns a mean over its rows."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from itl_jax.batching.sharding import on_whole_arrays
from itl_jax.classifier import Rule, check_labels, selected_class_residuals
from itl_jax.core.arithmetic import matmul, safe_divide, safe_norm
from itl_jax.core.atoms import visible_part
from itl_jax.host.call import check_problem
from itl_jax.host.conversion import as_numbers, in_one_dtype
from itl_jax.host.given_solver import both_masks, call_solver, without
from itl_jax.host.programs import compiled, compiled_by_rows
from itl_jax.solution import Solution
from itl_jax.solvers.nok import inok_omp

# A class wins clearly once its residual is about this share below its rival's.
_SOFTNESS = 0.05
# A higher cap rewards leaning towards an occluder, and a lower one giving up a heartbeat.
_CAP = 2 / 3


def recovery_loss(
    params: Mapping[str, ArrayLike],
    dictionary: Float[ArrayLike, "m atoms"],
    signals: Float[ArrayLike, "*batch m"],
    true_coef: Float[ArrayLike, "*batch atoms"],
    mask: Bool[ArrayLike, "*#batch m"] | None = None,
    *,
    sparsity: int,
    solver: Callable[..., Solution] = inok_omp,
) -> Float[Array, ""]:
    """The paper's recovery error: the mean Euclidean distance from the true codes.

    Args:
        params: the keywords of `solver` that are being tuned, such as `{"p": 1.7}`.
        dictionary: `(m, N)`, atoms in columns.
        signals: `(n, m)`.
        true_coef: `(n, N)`, the codes that made them.
        mask: true at the observed entries.
        sparsity: the most atoms to select.
        solver: any of the library's but `soft_omp`, or a `functools.partial` of one.

    Returns:
        The loss, a scalar.

    Examples:
        >>> loss = recovery_loss({"p": 2.0}, [[1, 0], [0, 1]], [[5, 0]], [[2, 4]], sparsity=1)
        >>> print(f"{loss:.2f}")
        5.00
    """
    coef = call_solver(solver, dictionary, signals, sparsity, mask, **params).coef
    true_coef = as_numbers("true_coef", true_coef)
    if true_coef.shape != coef.shape:
        raise ValueError(
            f"`true_coef` must hold one code for each signal, of shape {coef.shape}, but its "
            f"shape is {true_coef.shape}."
        )
    return jnp.mean(_distances(coef.ndim - 1, (), in_one_dtype(coef, true_coef)))


def classification_loss(
    params: Mapping[str, ArrayLike],
    dictionary: Float[ArrayLike, "m atoms"],
    labels: Int[ArrayLike, " atoms"],
    signals: Float[ArrayLike, "*batch m"],
    true_labels: Int[ArrayLike, "*batch"],
    mask: Bool[ArrayLike, "*#batch m"] | None = None,
    *,
    sparsity: int,
    solver: Callable[..., Solution] = inok_omp,
    rule: Rule = "weighted",
) -> Float[Array, ""]:
    """A smooth error rate: the mean of sigmoid(log(r_true / r_rival) / 0.05).

    r are the class residuals under `rule`, and the rival is the best wrong class. The `"nok"` rule
    uses `params["p"]` if there is one.

    Args:
        labels: the class of each atom.
        true_labels: the class of each signal.
        rule: as in `classify`.

    Returns:
        The loss, a scalar from 0 to 1.

    Examples:
        >>> atoms, signals = [[1, 0], [0, 1]], [[3, 0], [0, 2]]
        >>> loss = classification_loss({}, atoms, [0, 1], signals, [0, 0], sparsity=1, rule="l2")
        >>> print(f"{loss:.1f}")
        0.5
    """
    solution = call_solver(solver, dictionary, signals, sparsity, mask, **params)
    truth = check_labels("true_labels", true_labels, solution.status.shape)
    owners, residuals = selected_class_residuals(
        dictionary, labels, signals, solution, rule, params.get("p", 1.7)
    )
    return jnp.mean(_soft_errors(truth.ndim, (), (owners, residuals, truth)))


def holdout_loss(
    params: Mapping[str, ArrayLike],
    dictionary: Float[ArrayLike, "m atoms"],
    signals: Float[ArrayLike, "*batch m"],
    key: PRNGKeyArray,
    mask: Bool[ArrayLike, "*#batch m"] | None = None,
    *,
    sparsity: int,
    fraction: float = 0.2,
    solver: Callable[..., Solution] = inok_omp,
) -> Float[Array, ""]:
    """The error at entries that were hidden from the solver. It needs no truth.

    Each observed entry is hidden with probability `fraction`, drawn from `key`. The loss is
    the mean of min(|error|, s)^1.5 over those, since they hold outliers too. For a row's
    deviations d from its mean, s is ⅔ Σd² / Σ|d|, which is near the size of its large features. If
    no entry is hidden, the loss is NaN.

    Args:
        key: a random key. Keep it fixed while tuning.
        fraction: the share of entries to hide.

    Returns:
        The loss, a scalar.

    Examples:
        >>> loss = holdout_loss({}, [[1]] * 40, [[2] * 40], jax.random.key(0), sparsity=1)
        >>> print(f"{loss:.3f}")
        0.000
    """
    if not 0 < fraction < 1:
        raise ValueError(f"`fraction` must lie strictly between 0 and 1, but it is {fraction}.")
    solver, own = without(solver, "mask")
    mask = both_masks(own, mask, signals)
    problem = check_problem(dictionary, signals, mask)
    dictionary, (signals, observed, *_) = problem.dictionary, problem.rows
    axes = signals.ndim - 1
    hidden, shown, dictionary = _hide(
        key, np.asarray(fraction, float), dictionary, signals, observed
    )
    coef = call_solver(solver, dictionary, signals, sparsity, shown, **params).coef
    errors = _hidden_errors(axes, dictionary, (signals, coef, hidden, shown))
    return jnp.sum(errors) / jnp.sum(hidden, dtype=errors.dtype)


@compiled_by_rows(light=True)
def _distances(_: Any, codes: tuple[Array, Array]) -> Array:
    return safe_norm(codes[0] - codes[1])


@compiled_by_rows(light=True)
def _soft_errors(_: Any, rows: tuple[Array, Array, Array]) -> Array:
    owners, residuals, truth = rows
    logs = jnp.log(jnp.maximum(residuals, jnp.finfo(residuals.dtype).tiny))
    right = owners == truth[..., None]
    own = jnp.take_along_axis(logs, jnp.argmax(right, axis=-1, keepdims=True), axis=-1)[..., 0]
    rival = jnp.min(jnp.where(right, jnp.inf, logs), axis=-1)
    return jax.nn.sigmoid((own - rival) / _SOFTNESS)


@compiled(light=True)
def _hide(
    key: Array, fraction: Array, dictionary: Array, signals: Array, observed: Array | None
) -> tuple[Array, Array, Array]:
    """The entries to predict, those to show, and the dictionary to use."""
    hidden = jax.random.bernoulli(key, fraction, signals.shape)
    if observed is None:
        return hidden, ~hidden, dictionary
    observed = jnp.broadcast_to(observed, signals.shape)
    # A NaN in a row of the dictionary that no signal observes must not reach a derivative.
    used = observed.reshape(-1, len(dictionary)).any(axis=0)
    dictionary = on_whole_arrays(visible_part, dictionary, used)
    return hidden & observed, ~hidden & observed, dictionary


@compiled_by_rows(light=True)
def _hidden_errors(dictionary: Array, rows: tuple[Array, Array, Array, Array]) -> Array:
    signals, coef, hidden, shown = rows
    observed = hidden | shown
    count = jnp.maximum(jnp.sum(observed, axis=1, keepdims=True, dtype=signals.real.dtype), 1)

    def mean(x: Array) -> Array:
        return jnp.sum(jnp.where(observed, x, 0) / count, axis=1, keepdims=True)

    deviations = jnp.abs(jnp.where(observed, signals, 0) - mean(signals))
    usual = mean(deviations)
    cap = _CAP * mean(deviations * safe_divide(deviations, jnp.where(usual > 0, usual, 1)))
    errors = jnp.abs(jnp.where(hidden, signals - matmul(coef, dictionary.T), 0))
    return jnp.sum(jnp.minimum(errors, cap) ** 1.5, axis=1)
