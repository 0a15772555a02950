"""One step of learning: code a batch, fit the atoms to it, and replace the useless ones."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32

from itl_jax.batching.loops import scan
from itl_jax.core.arithmetic import constant_scale, dense_code, indices, matmul, safe_norm, squares
from itl_jax.core.linear_algebra import conjugate_gradients
from itl_jax.host.padding import exact_shapes
from itl_jax.host.placement import put_beside
from itl_jax.host.programs import compiled_whole
from itl_jax.learning.cone import narrowed
from itl_jax.learning.rule import Constraint, Rule
from itl_jax.solution import Solution, Status

# A typical large row is the one that a tenth of the rows exceed. A row that is over four times its
# size counts less the larger it is, so that a few wild rows cannot decide the atoms.
_LARGEST_ROW, _LARGE_SHARE = 4.0, 0.1
_FITTING_STEPS = 3
# Huber's corner, over the root mean square of a row's trusted errors.
_CORNER = 2.0
# Earlier batches fade as this power of their step's number.
_FORGETTING = 8
# A cone takes about this many steps to open round a new atom, which looks useless until then.
_CONE_STEPS = 4
# An entry of an atom that hardly any signal vouches for stays where it is.
_RIDGE = 0.01
# An atom may be replaced only once an average atom would have been used this often.
_EVIDENCE = 10.0
# It is replaced if a new atom would explain more, if it explains less than this share of what the
# median atom does, or if its cosine with a more used atom is this high.
_USELESS, _TWIN = 0.1, 0.99
_MOST_REPLACED = 0.1
# So many more candidates are tried, as the very worst fit may only hold an outlier.
_SPARE = 16
# A new atom is the mean of the residuals within this cosine, and must explain more than rounding.
_ALIKE, _NEGLIGIBLE = 0.5, 1e-11


class Learner(NamedTuple):
    """Unit atoms in rows, and what is remembered of the batches since each was put in.

    Attributes:
        curvature: Σ w·|x|², how firmly the signals hold each entry of an atom.
        seen: the number of those signals. Both fade.
    """

    atoms: Any
    curvature: Any
    seen: Any

    @classmethod
    def of(cls, atoms: Any) -> "Learner":
        """One that remembers nothing, where these atoms are."""
        zeros = np.zeros(atoms.shape, np.finfo(atoms.dtype).dtype)
        return put_beside(cls(atoms, zeros, zeros[:, 0]), atoms)


class _Codes(NamedTuple):
    """A coded batch in units of a typical large row. An invalid row is all zeros."""

    support: Int32[Array, "n sparsity"]
    values: Float[Array, "n sparsity"]
    errors: Float[Array, "n m"]
    weights: Float[Array, "n m"]
    ordinary: Array


def learn_step(
    rule: Rule, learner: Learner, batch: Any, step: int, *, remembers: bool, replaces: bool
) -> tuple[Learner, tuple[Array, Array]]:
    """The next `Learner`, and the loss and the number of invalid rows of a batch with its mask.

    The flags say whether it `remembers` earlier batches, and whether it may replace atoms.
    While it may, the atoms can still be far off, so no entry is given up altogether.
    """
    memory = np.finfo(learner.atoms.dtype).dtype.type(
        remembers * (step / (step + 1)) ** _FORGETTING
    )
    replaces &= not rule.positive_codes or step % _CONE_STEPS == 0
    signals, mask = batch
    with exact_shapes():
        solution = rule.solver(_transposed(learner.atoms), signals, rule.sparsity, mask=mask)
    return _update(rule._replace(solver=None), learner, solution, memory, np.bool_(replaces))


_transposed = compiled_whole(light=True)(jnp.transpose)


@compiled_whole(1)
def _update(
    rule: Rule, learner: Learner, solution: Solution, memory: Array, replaces: Array
) -> tuple[Learner, tuple[Array, Array]]:
    valid = (solution.status != Status.INVALID_INPUT) & solution.weights.any(axis=1)
    codes, unit = _bounded(solution, valid)
    loss = jnp.sqrt(jnp.sum(codes.weights * squares(codes.errors)) / jnp.sum(codes.weights))
    seen = memory * learner.seen + jnp.sum(valid, dtype=learner.seen.dtype)
    learner = learner._replace(curvature=memory * learner.curvature, seen=seen)
    codes = codes._replace(weights=jnp.where(replaces, _with_huber(codes), codes.weights))
    learner = _fit(learner, codes, rule.constraint)
    if rule.positive_codes:
        atoms = _unit(narrowed(learner.atoms, codes.support, codes.values), learner.atoms)
        learner = learner._replace(atoms=atoms)
    return _replace(learner, codes, rule, replaces), (unit * loss, jnp.sum(~valid))


def _bounded(solution: Solution, valid: Array) -> tuple[_Codes, Array]:
    weights, values = (jnp.where(valid[:, None], x, 0) for x in (solution.weights, solution.values))
    errors = jnp.where(weights > 0, solution.residual, 0)
    sizes = jnp.maximum(safe_norm(values), safe_norm(jnp.sqrt(weights) * errors))
    rank = (_LARGE_SHARE * jnp.sum(sizes > 0, dtype=sizes.dtype)).astype(jnp.int32)
    unit = constant_scale(lax.top_k(sizes, int(_LARGE_SHARE * len(sizes)) + 1)[0][rank])
    ordinary = sizes / _LARGEST_ROW <= unit
    factors = jnp.where(ordinary, 1, (unit * _LARGEST_ROW / sizes) ** 2)[:, None]
    values, errors = values * factors / unit, errors * factors / unit
    return _Codes(jnp.maximum(solution.support, 0), values, errors, weights, ordinary), unit


def _with_huber(codes: _Codes) -> Array:
    """Weights of at least Huber's, or a wrong entry of an atom could stay an outlier for good."""
    size = safe_norm(jnp.sqrt(codes.weights) * codes.errors)
    corner = (_CORNER * size * jnp.sqrt(_ratio(1, jnp.sum(codes.weights, axis=1))))[:, None]
    huber = _ratio(corner, jnp.maximum(jnp.abs(codes.errors), corner))
    return jnp.where(codes.weights > 0, jnp.maximum(codes.weights, huber), 0)


def _fit(learner: Learner, codes: _Codes, constraint: Constraint) -> Learner:
    """Weighted least squares for the change of all atoms, by conjugate gradients.

    Each entry has its own system, as it has its own weights. The past holds the atoms back.
    """
    slots = (codes.support.T, codes.values.T)

    # Whole rows are moved, which is three times as fast as a `vmap` over the entries.
    def to_atoms(rows: Array, factor: Callable[[Array], Array] = jnp.conj) -> Array:
        def add(total: Array, slot: tuple[Array, Array]) -> Array:
            return total.at[slot[0]].add(factor(slot[1])[:, None] * rows)

        return scan(add, jnp.zeros(learner.atoms.shape, rows.dtype), slots, rows)

    def to_signals(atoms: Array) -> Array:
        def add(total: Array, slot: tuple[Array, Array]) -> Array:
            return total + slot[1][:, None] * atoms[slot[0]]

        return scan(add, jnp.zeros_like(codes.errors), slots, atoms)

    fresh = to_atoms(codes.weights, squares)
    held = learner.curvature + _RIDGE * jnp.mean(fresh, axis=1, keepdims=True)
    free = constraint.is_free(learner.atoms, to_atoms(codes.weights * codes.errors))
    change, _ = conjugate_gradients(
        to_signals,
        to_atoms,
        codes.weights,
        codes.errors,
        max_steps=_FITTING_STEPS,
        ridge=held,
        preconditioner=jnp.where(free, _ratio(1, held + fresh), 0),
    )
    atoms = constraint.nearest(learner.atoms + change)
    return learner._replace(atoms=_unit(atoms, learner.atoms), curvature=learner.curvature + fresh)


def _replace(learner: Learner, codes: _Codes, rule: Rule, allowed: Array) -> Learner:
    """Puts what the worst fits leave in the place of the atoms that would be missed least."""
    atoms, (n, sparsity) = learner.atoms, codes.support.shape
    order = indices(len(atoms))
    use = _ratio(jnp.mean(learner.curvature, axis=1), learner.seen)
    ahead = (use[None] > use[:, None]) | (
        (use[None] == use[:, None]) & (order[None] < order[:, None])
    )
    likeness = jnp.max(jnp.where(ahead, squares(matmul(atoms, atoms.conj().T)), 0), axis=1)
    # Without an atom, a better used one like it would do most of its work.
    worth = use * jnp.maximum(1 - likeness, 0)
    judged = learner.seen * sparsity >= jnp.minimum(
        _EVIDENCE * len(atoms), jnp.max(learner.seen) * sparsity
    )
    count = min(int(_MOST_REPLACED * len(atoms)) + 1, n)
    places = lax.top_k(jnp.where(judged, -worth, -jnp.inf), count)[1]
    candidates, gains, misfits = _candidates(atoms, codes, rule, count)
    # An atom that stands for two leaves their difference, which no signal selects in its place.
    # So where a newcomer went unused, the next is one of the two.
    unused = (learner.seen < jnp.max(learner.seen)) & (use < _USELESS * jnp.median(use))
    halves = _unit(candidates + atoms[misfits], candidates)
    candidates = jnp.where(unused[places, None], halves, candidates)
    useless = (worth <= _USELESS * jnp.median(worth)) | (likeness > _TWIN**2)
    pays = (useless[places] | (worth[places] < gains)) & (gains > _NEGLIGIBLE)
    places = jnp.where(allowed & judged[places] & pays, places, len(atoms))
    fresh = Learner(candidates, 0, 0)
    return jax.tree.map(lambda old, new: old.at[places].set(new, mode="drop"), learner, fresh)


def _candidates(atoms: Array, codes: _Codes, rule: Rule, count: int) -> tuple[Array, ...]:
    """New atoms from the worst fits, best first, their gains, and the fits' main atom."""
    leftovers = jnp.where(codes.ordinary[:, None], codes.weights * codes.errors, 0)
    sizes = safe_norm(leftovers)
    worst = leftovers[lax.top_k(sizes, min(count + _SPARE, len(sizes)))[1]]
    along = matmul(leftovers, _unit(worst, worst).conj().T)
    # A row backs only the first candidate that it is like, so that a repeated one gains nothing.
    alike = squares(along) > _ALIKE**2 * sizes[:, None] ** 2
    along = jnp.where(alike & (jnp.cumsum(alike, axis=1) == 1), along, 0)
    if rule.positive_codes:
        # A residual lies far outside the signals' cone, so the fit is added back.
        along = jnp.maximum(along, 0)
        code = jax.vmap(partial(_mixture, codes, len(atoms)), 1)(along)
        means = matmul(along.T, leftovers) + matmul(code, atoms)
    else:
        means = matmul(along.conj().T, leftovers)
    means = rule.constraint.nearest(means)
    gains = jnp.where(means.any(axis=1), jnp.mean(squares(along), axis=0), 0)
    gains, order = lax.top_k(gains, count)
    unsigned = codes._replace(values=jnp.abs(codes.values))
    usage = jax.vmap(partial(_mixture, unsigned, len(atoms)), 1)(squares(along))
    return _unit(means, means)[order], gains, jnp.argmax(usage, axis=1)[order]


def _mixture(codes: _Codes, n_atoms: int, shares: Array) -> Array:
    """The dense code of the rows' sum in these `shares`."""
    return dense_code(n_atoms, codes.support.ravel(), (shares[:, None] * codes.values).ravel())


def _unit(rows: Array, otherwise: Array) -> Array:
    lengths = safe_norm(rows)[:, None]
    return jnp.where(lengths > 0, rows * _ratio(1, lengths), otherwise)


def _ratio(x: Array | int, y: Array) -> Array:
    usable = y > 1e-30
    return jnp.where(usable, x / jnp.where(usable, y, 1), 0)
