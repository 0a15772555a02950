"""The greedy loop with a selection rule or a loss of the caller's own."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float

from itl_jax.core.arithmetic import indices, mixed_products, real_size
from itl_jax.core.atoms import Atoms
from itl_jax.core.method import Found, Loss, Method
from itl_jax.core.problem import Row
from itl_jax.host.arguments import check_count
from itl_jax.host.call import check_problem, run, takes_keywords
from itl_jax.host.conversion import is_traced
from itl_jax.keywords import KEYWORDS
from itl_jax.pursuit import reweighting
from itl_jax.pursuit.pursue import pursue
from itl_jax.pursuit.refit import Fit
from itl_jax.pursuit.reweighting import KERNEL_UNITS, fit_at, kernel_sigma, last_fit, reweight
from itl_jax.pursuit.selection import Selector, normalized_correlation, on_residual
from itl_jax.pursuit.span import Span
from itl_jax.solution import Solution, Status

Select = Callable[[Float[Array, "m atoms"], Float[Array, " m"], dict[str, Array]], Array]
Weight = Callable[[Float[Array, " m"], dict[str, Array]], Array]

# As a parameter, one of these would be ignored in silence.
_OTHER_SOLVERS_KEYWORDS = (
    "max_sparsity", "positive", "sum_to_one", "joint", "shape", "refine"
)  # fmt: skip
# Stands for a part that is found in `Row.shared`.
_CONVERTED = object()


def _selector(select: Select, atoms: Atoms, row: Row) -> Selector:
    unit = atoms.gather(indices(atoms.n_atoms))

    def score(residual: Array) -> Array:
        scores = _call("select", select, row, atoms.lengths, unit.T, residual)
        return jnp.nan_to_num(scores)

    return on_residual(score)


@contextlib.contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except KeyError as error:
        error.add_note(f"If `{name}` reads {error} from `params`, pass it to `custom_omp` by name.")
        raise


def _call(name: str, part: Any, row: Row, like: Array, *arrays: Array) -> Array:
    result = (row.shared[name] if part is _CONVERTED else part)(*arrays, row.params)
    if jnp.shape(result) != like.shape:
        raise ValueError(f"`{name}` must return shape {like.shape}, but gave {jnp.shape(result)}.")
    if jnp.iscomplexobj(result):
        raise TypeError(f"`{name}` must return real numbers. Take the modulus with `abs`.")
    return jnp.asarray(result, like.dtype)


@functools.lru_cache(maxsize=64)
def _method(select: Select | None, weight: Weight | None, max_reweights: int) -> Method:
    def gamma(row: Row, z: Array) -> Array:
        if weight is None:
            return jnp.ones_like(z)
        return _call("weight", weight, row, z, z)

    def weigh(row: Row, error: Array) -> Array:
        return row.observed(gamma(row, real_size(error) / kernel_sigma(row, error)))

    def report(row: Row, error: Array) -> tuple[Array, Array]:
        trust = weigh(row, error) / gamma(row, jnp.zeros_like(error.real))
        return jnp.minimum(trust, 1), kernel_sigma(row, error)

    loss = Loss(weigh, report)

    def search(atoms: Atoms, row: Row, sparsity: int) -> Found:
        weigh_row, reweight_tol = functools.partial(weigh, row), row.params["reweight_tol"]

        def update(span: Span, memory: None, size: Array) -> Fit:
            budget = jnp.where(size > 0, max_reweights, 0)
            shift = reweight(span, weigh_row, reweight_tol, budget).shift
            return fit_at(loss, row, span, shift)

        rule = normalized_correlation if select is None else functools.partial(_selector, select)
        refit = reweighting.as_refit(row, sparsity, update)
        found, span = pursue(atoms, row, sparsity, rule(atoms, row), refit)
        values, converged = last_fit(span, weigh_row, reweight_tol, max_reweights)
        # A loss or its derivative, given by mistake, is 0 at 0 or negative somewhere.
        wrong = (gamma(row, 0 * row.signal.real) <= 0).all() | (weigh_row(span.residual) < 0).any()
        status = jnp.where(wrong, Status.INVALID_INPUT, found.status)
        return found._replace(values=values, converged=converged, status=status)

    return Method(search, loss, KERNEL_UNITS, fails_on_fill_values=True)


@takes_keywords
def custom_omp(
    dictionary: Float[ArrayLike, "m atoms"],
    signal: Float[ArrayLike, "*batch m"],
    sparsity: int,
    *,
    tol: ArrayLike | Literal["auto"] = 0.0,
    mask: Bool[ArrayLike, "*#batch m"] | None = None,
    select: Select | None = None,
    weight: Weight | None = None,
    sigma_scale: ArrayLike = 1.0,
    max_reweights: int = 50,
    reweight_tol: ArrayLike = 1e-4,
    **params: ArrayLike,
) -> Solution:
    """Algorithm 2 with your own parts, which get batches, masks, checks and derivatives for free.

    Write both functions for one signal, and define them once: a new function compiles anew. A
    traced value that they close over gets its derivative. With neither, this is `omp`. `inok_omp`
    describes the other arguments.

    Args:
        select: `select(atoms, residual, params)` scores the N unit atoms, given as `(m, N)`,
            against the residual √γ·e of a signal scaled to a peak of 1. The highest positive score
            wins, and NaN (such as 0/0 for a zero atom) never does. Masked entries are 0 in both.
        weight: `weight(z, params)` gives γ = ρ'(z)/z for a loss ρ, at the errors z = e/σ, or |e|/σ
            if they are complex. It must be finite, non-negative, and positive at 0, or the status
            is `INVALID_INPUT`. The solution's `weights` are γ(z)/γ(0), but at most 1.
        **params: positive scalars that both functions find in `params`. They are traced, so
            `vmap` and `grad` work on them. One called `sigma` fixes the width.

    Examples:
        >>> def cauchy(z, params):
        ...     return 1 / (1 + (z / params["c"]) ** 2)
        >>> print(custom_omp([[1]] * 12, [2] * 11 + [100], 1, weight=cauchy, c=0.01).coef.round(2))
        [2.]
    """
    keywords = {one.name: params.pop(one.name, None) for one in KEYWORDS}
    for name, value in params.items():
        if callable(value):
            raise TypeError(f"`{name}` must be a number. Pass functions as `weight=` or `select=`.")
        if name in _OTHER_SOLVERS_KEYWORDS:
            raise TypeError(
                f"`{name}` is not offered for `custom_omp`, so use `robust_omp` or `ols`. If it is "
                "a parameter of your own, give it another name."
            )
    params |= {"sigma_scale": sigma_scale, "reweight_tol": reweight_tol}
    problem = check_problem(dictionary, signal, mask, keywords)
    atoms = jax.ShapeDtypeStruct(problem.dictionary.shape, problem.rows.signal.dtype)
    residual = atoms.update(shape=atoms.shape[:1])
    errors = residual.update(dtype=jnp.finfo(atoms.dtype).dtype)
    scalars = dict.fromkeys(["tol", *params], errors.update(shape=()))
    select, select_arrays = _closure_converted("select", select, atoms, residual, scalars)
    weight, weight_arrays = _closure_converted("weight", weight, errors, scalars)
    method = _method(select, weight, check_count("max_reweights", max_reweights, minimum=0))
    learned = {"select": select_arrays, "weight": weight_arrays}
    return run(method, problem, sparsity, learned, tol=tol, **params)


def _closure_converted(name: str, part: Any, *shapes: Any) -> tuple[Any, Partial | None]:
    """`part` and `None`, or if it closes over traced values, a marker and a pytree that holds them.

    The solver's derivative rule sees only its arguments.
    """
    if part is None:
        return None, None
    with _naming(name), mixed_products(shapes[0]):
        traced = jax.make_jaxpr(lambda *arguments: jnp.asarray(part(*arguments)))(*shapes)
    if not is_traced(traced.consts):
        return part, None
    moving = {i: x for i, x in enumerate(traced.consts) if is_traced(x)}
    program, fixed = traced.jaxpr, [None if is_traced(x) else x for x in traced.consts]

    def call(moving: dict[int, Array], *arguments: Any) -> Array:
        consts = [moving.get(i, x) for i, x in enumerate(fixed)]
        return jaxpr_as_fun(ClosedJaxpr(program, consts))(*jax.tree.leaves(arguments))[0]

    return _CONVERTED, Partial(call, moving)
