"""Objectives for `tune`. Each solves a batch with `**params`, and returns a mean over its rows."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from itl_jax._arguments import as_real
from itl_jax._arithmetic import matmul, safe_norm
from itl_jax.classifier import Rule, check_labels, selected_class_residuals
from itl_jax.engine.inputs import check_problem
from itl_jax.solution import Solution
from itl_jax.solvers.nok import inok_omp

# A class wins clearly once its residual is about this share below its rival's.
_SOFTNESS = 0.05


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

    Examples:
        >>> loss = recovery_loss({"p": 2.0}, [[1, 0], [0, 1]], [[5, 0]], [[2, 4]], sparsity=1)
        >>> print(f"{loss:.2f}")
        5.00
    """
    coef = solver(dictionary, signals, sparsity, mask=mask, **params).coef
    true_coef = as_real("true_coef", true_coef)
    if true_coef.shape != coef.shape:
        raise ValueError(
            f"`true_coef` must hold one code for each signal, of shape {coef.shape}, but its "
            f"shape is {true_coef.shape}."
        )
    return jnp.mean(safe_norm(coef - true_coef))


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
    """
    solution = solver(dictionary, signals, sparsity, mask=mask, **params)
    truth = check_labels("true_labels", true_labels, solution.status.shape)[..., None]
    owners, residuals = selected_class_residuals(
        dictionary, labels, signals, solution, rule, params.get("p", 1.7)
    )
    logs = jnp.log(jnp.maximum(residuals, jnp.finfo(residuals.dtype).tiny))
    right = owners == truth
    own = jnp.take_along_axis(logs, jnp.argmax(right, axis=-1, keepdims=True), axis=-1)[..., 0]
    rival = jnp.min(jnp.where(right, jnp.inf, logs), axis=-1)
    return jnp.mean(jax.nn.sigmoid((own - rival) / _SOFTNESS))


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
    """The mean absolute error at entries that were hidden from the solver. It needs no truth.

    Each observed entry is hidden with probability `fraction`, drawn from `key`. The error is
    absolute because the hidden entries hold outliers too. If none is hidden, the loss is NaN.
    """
    if not 0 < fraction < 1:
        raise ValueError(f"`fraction` must lie strictly between 0 and 1, but it is {fraction}.")
    dictionary, signals, observed = check_problem(dictionary, signals, mask)
    hidden = jax.random.bernoulli(key, fraction, signals.shape)
    shown = ~hidden
    if observed is not None:
        hidden, shown = hidden & observed, shown & observed
        # A NaN in a row of the dictionary that no signal observes must not reach a derivative.
        dictionary = jnp.where(jnp.atleast_2d(observed).any(axis=0)[:, None], dictionary, 0)
    solution = solver(dictionary, signals, sparsity, mask=shown, **params)
    errors = jnp.where(hidden, signals - matmul(solution.coef, dictionary.T), 0)
    return jnp.sum(jnp.abs(errors)) / jnp.sum(hidden, dtype=errors.dtype)
