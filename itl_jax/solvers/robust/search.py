"""`robust_omp` for one row: the passes, and then a last fit at fixed widths."""

import functools

import jax.numpy as jnp
from jaxtyping import Array

from itl_jax._arithmetic import constant_scale, matmul, safe_norm
from itl_jax.pursuit.batching import in_groups
from itl_jax.pursuit.dictionary import Atoms
from itl_jax.pursuit.least_squares import Span
from itl_jax.pursuit.method import Found, Loss, Method
from itl_jax.pursuit.pursue import finish
from itl_jax.pursuit.reweighting import last_fit
from itl_jax.pursuit.row import Row
from itl_jax.solvers.robust.passes import run_passes
from itl_jax.solvers.robust.trust import Kernel, Shape, root_trust

# Under a peak of 1, the good entries beside a fill value of 3e38 would underflow.
_LARGEST_PEAK = 2.0**100


@functools.cache
def robust_method(shape: Shape, max_reweights: int) -> Method:
    """`robust_omp` for signals that are series or images of `shape`, or that have none."""

    def weigh(row: Row, error: Array) -> Array:
        return root_trust(shape, row, error, _last_kernel(row)) ** 2

    def last(row: Row, span: Span, kernel: Kernel) -> tuple[Array, Array]:
        def weights(error: Array) -> Array:
            return root_trust(shape, row, error, kernel) ** 2

        return last_fit(span, weights, row.params["reweight_tol"], max_reweights)

    def search(atoms: Atoms, row: Row, sparsity: int) -> Found:
        unit, found, span, path, kernel = run_passes(shape, atoms, row, sparsity)

        # Rounding makes the widths piecewise constant shares of the signal's norm.
        offset = jnp.log2(unit) - jnp.log2(_size(row))
        octaves = kernel.map_widths(lambda width: jnp.round(4 * (jnp.log2(width) + offset)) / 4)
        choices = octaves._replace(flat=kernel.flat.astype(unit.dtype))._asdict()
        held = _last_kernel(row.with_params(choices)).map_widths(lambda width: width / unit)
        found = finish(row, found, span, lambda span: in_groups(last, row, span, held))

        prefixes = jnp.tril(jnp.broadcast_to(path, (sparsity + 1, sparsity)), -1)
        return found._replace(
            values=unit * found.values,
            residual_norms=safe_norm(row.signal[None] - matmul(unit * prefixes, span.basis)),
            choices=choices,
        )

    def report(row: Row, error: Array) -> tuple[Array, Array]:
        weights = weigh(row, error)
        if shape is not None:
            # Every pixel has some error nearby, so without this none would be fully trusted.
            weights /= jnp.maximum(jnp.max(weights), 1e-6)
        return weights, _last_kernel(row).entry

    return Method(search, Loss(weigh, report), largest_peak=_LARGEST_PEAK)


def _size(row: Row) -> Array:
    size = safe_norm(row.signal)
    return jnp.where(size > 0, size, 1)


def _last_kernel(row: Row) -> Kernel:
    size, chosen = _size(row), Kernel(*(row.params[name] for name in Kernel._fields))
    # A share alone could underflow.
    level = constant_scale(size)
    factor = size * (1 / level) * row.params["sigma_scale"]
    kernel = chosen.map_widths(lambda octaves: factor * jnp.exp2(octaves + jnp.log2(level)))
    return kernel._replace(flat=chosen.flat > 0)
