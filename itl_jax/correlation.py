"""ITL-Correlation (Algorithm 1)."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from itl_jax.core.arithmetic import matmul, safe_divide, safe_norm
from itl_jax.core.kernel import log_peak
from itl_jax.host.arguments import check_shapes
from itl_jax.host.conversion import common_floats
from itl_jax.host.programs import compiled_by_rows
from itl_jax.measures import row_parameter


def itl_correlation(
    dictionary: ArrayLike,
    signal: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    normalized: bool = False,
    log: bool = False,
) -> Float[Array, "*n atoms"]:
    """The ITL-Correlation of a signal b with each atom a (equation 14).

    V = exp(-‖b - βa‖² / (2σ²)) / (√(2π)σ), where β = aᵀb / aᵀa (equation 18)

    A zero atom or a zero signal has correlation 0. For any `sigma`, V ranks atoms as |aᵀb| / ‖a‖
    does, which is what the solvers compute.

    Args:
        dictionary: shape `(m, N)`, atoms in columns, of any norm.
        signal: shape `(m,)`, or `(..., m)` for a batch.
        sigma: the kernel width, a scalar or one for each signal. `None` is Algorithm 1: each atom
            gets the width of its own error (equation 19), which is floored at the signal's rounding
            error. The exponential is then exp(-m) for every atom. It is left out, because it
            underflows.
        normalized: use b / ‖b‖ in place of b (equation 17).
        log: return log V. Use it with a fixed `sigma` on long signals, where V underflows.

    Returns:
        Shape `(N,)`, or `(..., N)` for a batch.

    Examples:
        The signal is parallel to the first atom and orthogonal to the second:

        >>> dictionary = [[5, 0, 1, 0], [0, 1, 1, 0]]
        >>> [f"{value:.2f}" for value in itl_correlation(dictionary, [1, 0], sigma=1.0)]
        ['0.40', '0.24', '0.31', '0.00']
    """
    dictionary, signal = common_floats(dictionary=dictionary, signal=signal)
    check_shapes(dictionary, signal)
    if sigma is not None:
        sigma = row_parameter("sigma", sigma, signal)
    shared, own = (sigma, None) if sigma is None or not sigma.ndim else (None, sigma)
    return _correlation(signal.ndim - 1, normalized, log, (dictionary, shared), (signal, own))


@compiled_by_rows(2, light=True)
def _correlation(normalized: bool, log: bool, shared: Any, rows: Any) -> Array:
    dictionary, signal, sigma = shared[0], rows[0], shared[1] if rows[1] is None else rows[1]
    atoms, _, zero_atom = _normalize(dictionary.T)
    direction, length, zero_signal = _normalize(signal)
    if normalized:
        length = jnp.ones_like(length)
    # ‖b - βa‖² is ‖b‖² sin²θ, so the scale of b stays out of every square.
    sines = _squared_sines(atoms, direction)
    if sigma is None:
        sines = jnp.maximum(sines, jnp.finfo(sines.dtype).eps ** 2)
        peak = jax.lax.rsqrt(sines * (math.pi / signal.shape[-1]))  # equations 19 and 20
        value = jnp.log(peak) - jnp.log(length) if log else safe_divide(peak, length)
    else:
        widths = safe_divide(length, sigma)
        value = log_peak(sigma) - sines * widths * widths / 2
        value = value if log else jnp.exp(value)
    zero = jnp.where(zero_signal, True, zero_atom[:, 0])
    return jnp.where(zero, -jnp.inf if log else 0, value)


def _normalize(rows: Float[Array, "*n m"]) -> tuple[Array, Array, Array]:
    """Unit rows, their lengths (1 for a zero row) and which are zero, keeping the last axis."""
    length = safe_norm(rows)[..., None]
    zero = length == 0
    length = jnp.where(zero, 1, length)
    return safe_divide(rows, length), length, zero


def _squared_sines(
    atoms: Float[Array, "atoms m"], directions: Float[Array, "*n m"]
) -> Float[Array, "*n atoms"]:
    """sin²θ between unit vectors, accurate at small angles too."""

    def measured(atom: Array, cosine: Array) -> Array:
        error = directions - cosine[..., None] * jnp.broadcast_to(atom, directions.shape)
        # The second term removes what the cosine's own rounding left along the atom.
        return jnp.maximum(jnp.sum(error**2, axis=-1) - matmul(error, atom) ** 2, 0)

    # One atom at a time, recomputed for derivatives: memory stays at the size of the signals.
    @jax.checkpoint
    def one_atom(pair: tuple[Array, Array]) -> Array:
        atom, cosine = pair
        sine = 1 - cosine**2
        cancels = sine < 0.5
        return jax.lax.cond(
            cancels.any(), lambda: jnp.where(cancels, measured(atom, cosine), sine), lambda: sine
        )

    cosines = jnp.inner(atoms, directions, precision="highest")
    return jnp.moveaxis(jax.lax.map(one_atom, (atoms, cosines)), 0, -1)
