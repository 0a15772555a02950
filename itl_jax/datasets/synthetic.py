"""The synthetic recovery problems of the paper's section 4.1."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from itl_jax.datasets.noise import choose_entries
from itl_jax.host.arguments import check_bytes, check_count, check_key, check_pair


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class SparseProblem:
    """Signals whose sparse codes are known. It is a pytree.

    Attributes:
      dictionary: The atoms, in columns.
      coef: The true code of each signal.
      signals: `coef @ dictionary.T`, without noise.
    """

    dictionary: Float[Array, "m atoms"]
    coef: Float[Array, "n atoms"]
    signals: Float[Array, "n m"]


def sparse_problem(
    key: PRNGKeyArray,
    n_signals: int,
    *,
    shape: tuple[int, int] = (200, 400),
    sparsity: int = 10,
    unit_norm: bool = False,
) -> SparseProblem:
    """Draws a Gaussian dictionary, and signals made of a few of its atoms.

    The dictionary's entries are independent and standard normal. Each code has `sparsity`
    non-zero entries at random places, uniform on [-2, -1] and [1, 2]. Everything but the key is
    static under `jit`.

    Args:
      key: A JAX random key.
      n_signals: How many signals share the dictionary.
      shape: The dictionary's shape: (signal length, number of atoms).
      sparsity: How many atoms make each signal.
      unit_norm: Whether to scale each atom to norm 1, which shrinks the signals with it.

    Returns:
      The dictionary, the codes and the clean signals, in the default float type.

    Examples:
      >>> problem = sparse_problem(jax.random.key(0), 2, shape=(20, 40), sparsity=3)
      >>> problem.signals.shape, jnp.count_nonzero(problem.coef, axis=1).tolist()
      ((2, 20), [3, 3])
    """
    check_key(key)
    n_signals = check_count("n_signals", n_signals, minimum=0)
    shape = check_pair("shape", shape)
    sparsity = check_count("sparsity", sparsity)
    n_atoms = shape[1]
    if sparsity > n_atoms:
        raise ValueError(
            f"`sparsity` is {sparsity}, but `shape` gives only {n_atoms} atoms. "
            "Ask for at most that many."
        )
    numbers = math.prod(shape) + n_signals * sum(shape)
    check_bytes("With this `n_signals` and `shape`, the problem", 4 * numbers, "Make it in parts.")
    dictionary_key, support_key, size_key, sign_key = jax.random.split(key, 4)
    dictionary = jax.random.normal(dictionary_key, shape)
    if unit_norm:
        dictionary /= jnp.linalg.norm(dictionary, axis=0, keepdims=True)
    codes = (n_signals, n_atoms)
    sizes = jax.random.uniform(size_key, codes, minval=1, maxval=2)
    signs = jax.random.rademacher(sign_key, codes, sizes.dtype)
    coef = jnp.where(choose_entries(support_key, codes, sparsity), signs * sizes, 0)
    return SparseProblem(dictionary, coef, jnp.matmul(coef, dictionary.T, precision="highest"))
