"""The noises and outliers of the paper's section 4.1."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, Real

from itl_jax.host.arguments import check_count, check_key
from itl_jax.host.conversion import as_real

NOISES = ("chi2", "exponential", "t", "missing", "gaussian", "wgn")
"""The kinds of noise that `add_noise` knows, in the order of the paper's Table 2."""

_MISSING_SHARE = 0.1


def add_noise(
    key: PRNGKeyArray,
    signals: Real[ArrayLike, "*n m"],
    kind: str,
    *,
    snr_db: Real[ArrayLike, ""] = 2.0,
) -> Float[Array, "*n m"]:
    """Corrupts signals with one of the noises of the paper's Table 2.

    Args:
      key: A JAX random key.
      signals: One clean signal or a batch.
      kind: `"chi2"`, `"exponential"`, `"t"`, `"missing"`, `"gaussian"` or `"wgn"`. It is static.

        - `"chi2"` adds chi-squared noise with 1 degree of freedom, not centred.
        - `"exponential"` adds exponential noise with mean 1, not centred.
        - `"t"` adds Student's t noise with 3 degrees of freedom.
        - `"missing"` sets `round(0.1 * m)` entries of each signal to 0.
        - `"gaussian"` adds normal noise with standard deviation 0.5.
        - `"wgn"` adds normal noise with variance `mean(signal**2) / 10**(snr_db / 10)`.
      snr_db: Each signal's power over that of its noise, in decibels. Only `"wgn"` reads it.

    Returns:
      The noisy signals.

    Examples:
      >>> float(add_noise(jax.random.key(0), jnp.ones(200), "missing").sum())
      180.0
    """
    check_key(key)
    signals = _as_signals(signals)
    shape, dtype = signals.shape, signals.dtype
    match kind:
        case "chi2":
            return signals + jax.random.normal(key, shape, dtype) ** 2
        case "exponential":
            return signals + jax.random.exponential(key, shape, dtype)
        case "t":
            # The definition, which is much cheaper than the rejection sampling of jax.random.t.
            normals = jax.random.normal(key, (4, *shape), dtype)
            return signals + normals[0] / jnp.sqrt(jnp.mean(normals[1:] ** 2, axis=0))
        case "missing":
            missing = choose_entries(key, shape, round(_MISSING_SHARE * shape[-1]))
            return jnp.where(missing, 0, signals)
        case "gaussian":
            return signals + 0.5 * jax.random.normal(key, shape, dtype)
        case "wgn":
            amplitude = jnp.sqrt(jnp.mean(signals**2, axis=-1, keepdims=True))
            deviation = amplitude * 10 ** (-jnp.asarray(snr_db, dtype) / 20)
            return signals + deviation * jax.random.normal(key, shape, dtype)
    raise ValueError(f"`kind` must be one of {NOISES}, but it is {kind!r}.")


def add_outliers(
    key: PRNGKeyArray, signals: Real[ArrayLike, "*n m"], count: int, size: Real[ArrayLike, "..."]
) -> tuple[Float[Array, "*n m"], Bool[Array, "*n m"]]:
    """Adds `size` or `-size`, with equal chance, to exactly `count` entries of each signal.

    Args:
      key: A JAX random key.
      signals: One signal or a batch.
      count: How many entries of each signal to hit. Static.
      size: The outliers' magnitude. It broadcasts to `signals`, so (n, 1) gives one per signal.

    Returns:
      The corrupted signals, and an array that is true at the entries that were hit.

    Examples:
      The paper's Figure 1 has white noise at 10 dB, and six outliers of 30 times its deviation.

      >>> from itl_jax.datasets import sparse_problem
      >>> keys = jax.random.split(jax.random.key(0), 3)
      >>> clean = sparse_problem(keys[0], 2).signals
      >>> noisy = add_noise(keys[1], clean, "wgn", snr_db=10)
      >>> sigma_g = jnp.std(noisy - clean, axis=-1, keepdims=True)
      >>> signals, hit = add_outliers(keys[2], noisy, 6, 30 * sigma_g)
      >>> hit.sum(axis=-1).tolist()
      [6, 6]
    """
    check_key(key)
    signals = _as_signals(signals)
    count = check_count("count", count, minimum=0)
    if count > signals.shape[-1]:
        raise ValueError(
            f"`count` is {count}, but a signal has only {signals.shape[-1]} entries. "
            "Ask for at most that many."
        )
    size = as_real("size", size).astype(signals.dtype)
    try:
        size = jnp.broadcast_to(size, signals.shape)
    except ValueError:
        raise ValueError(
            f"`size` of shape {size.shape} does not broadcast to `signals` of shape "
            f"{signals.shape}. For one size per signal, pass size[:, None]."
        ) from None
    place_key, sign_key = jax.random.split(key)
    hit = choose_entries(place_key, signals.shape, count)
    signs = jax.random.rademacher(sign_key, signals.shape, signals.dtype)
    return jnp.where(hit, signals + signs * size, signals), hit


def _as_signals(signals: ArrayLike) -> Float[Array, "*n m"]:
    array = as_real("signals", signals)
    if array.ndim == 0:
        raise ValueError("`signals` must have shape (m,) or (n, m), but it is a scalar.")
    return array


def choose_entries(key: PRNGKeyArray, shape: tuple[int, ...], count: int) -> Bool[Array, "..."]:
    """Marks exactly `count` entries along the last axis, drawn anew for each row."""
    marks = jnp.broadcast_to(jnp.arange(shape[-1]) < count, shape)
    return jax.random.permutation(key, marks, axis=-1, independent=True)
