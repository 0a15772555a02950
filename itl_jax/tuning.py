"""Learning a solver's positive keywords by gradient descent on a loss that has cliffs."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float

from itl_jax._arguments import check_count, check_positive
from itl_jax._conversion import as_array, as_real, explicitly_placed

Params = dict[str, Float[Array, "..."]]

# A descent is given up after this many steps in a row that gain less than this share of the loss.
_PATIENCE, _PROGRESS = 4, 2e-3
# The share of the steps that is kept for refining the best point.
_REFINING = 0.2
# No parameter moves further than e to this power, so none underflows to 0 or overflows.
_REACH = 20.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class History:
    """Every point that `tune` tried, rejected ones too. The first is the start.

    Attributes:
        loss: `(steps,)`.
        params: a dict like the parameters, whose arrays have a leading axis of `steps`.
    """

    loss: Float[np.ndarray, " steps"]
    params: dict[str, Float[np.ndarray, "steps ..."]]


class _Point(NamedTuple):
    """`position` is the logarithm of each parameter over its start."""

    position: Params
    params: Params
    loss: float
    gradient: Params


def tune(
    objective: Callable[..., Float[Array, ""]],
    params: Mapping[str, ArrayLike],
    *data: Any,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 100,
) -> tuple[Params, History]:
    """Minimises `objective(params, *data)` over positive parameters.

    The optimiser works on their logarithms. A gradient cannot see the support change, so every
    step is judged by the loss itself. One that raises it, or gives NaN, is taken back and tried
    at half the length with a fresh optimiser state. When a descent stalls, another starts from the
    best point with one parameter doubled or halved.

    Args:
        objective: returns a scalar, such as `partial(holdout_loss, sparsity=20)`.
        params: the positive starting values, by name.
        *data: arrays for the objective. They may be sharded over devices and processes.
        optimizer: an optax optimiser. The default is Adam with steps of about 20%.
        steps: how many times to evaluate the objective and its gradient, the start included.

    Returns:
        The best parameters seen, ready for `**params`, and a history with `loss` and `params`.

    Examples:
        >>> best, history = tune(lambda params: (params["p"] - 3) ** 2, {"p": 1.0})
        >>> print(f"{best['p']:.1f}", history.loss.shape)
        3.0 (100,)
    """
    steps = check_count("steps", steps)
    start = _checked_start(params)
    optimizer = optax.adam(0.2, b1=0.5, b2=0.9) if optimizer is None else optimizer
    transform = _on_plain_params(optimizer, start)
    data, with_masked = _traceable(data)

    def loss_at(position: Params, data: Any) -> tuple[Array, Params]:
        moved = {name: start[name] * jnp.exp(position[name]) for name in start}
        return objective(moved, *with_masked(data)), moved

    loss_and_gradient = jax.jit(jax.value_and_grad(loss_at, has_aux=True))
    fresh_state = jax.jit(transform.init)

    def evaluate(position: Params) -> _Point:
        position = jax.tree.map(lambda x: np.asarray(x).clip(-_REACH, _REACH), position)
        (loss, moved), gradient = jax.device_get(loss_and_gradient(_placed(position), data))
        return _Point(position, moved, float(loss), gradient)

    @jax.jit
    @jax.numpy_dtype_promotion("standard")  # optax needs it.
    def propose(point: _Point, state: Any, data: Any) -> tuple[Params, Any]:
        # A line search refuses any keyword that this function does not name.
        def value_at(position: Params, obj_fn: Any = None) -> Array:
            return loss_at(position, data)[0]

        # Line searches and optimisers that probe the curvature ask for the keywords.
        return transform.update(
            point.gradient,
            state,
            point.position,
            value=point.loss,
            grad=point.gradient,
            value_fn=value_at,
            obj_fn=value_at,
        )

    def descend(here: _Point) -> Iterator[_Point]:
        state, length = fresh_state(_placed(here.position)), 1.0
        while True:
            update, state = jax.device_get(propose(_placed(here), _placed(state), data))
            there = evaluate({name: here.position[name] + length * update[name] for name in start})
            yield there
            if _is_finite(there) and there.loss <= here.loss:
                here, length = there, min(1.0, 1.5 * length)
            else:
                state, length = fresh_state(_placed(here.position)), length / 2

    first = evaluate(jax.tree.map(np.zeros_like, start))
    if not math.isfinite(first.loss):
        raise ValueError(
            f"`objective` is {first.loss} at the starting `params`, and must be finite there. Look "
            "for NaN or infinity in the data, and hide such entries with a mask. Pass it "
            "after the other data, without a keyword."
        )
    tried = _explore(first, evaluate, descend, steps)
    history = History(
        loss=np.array([point.loss for point in tried]),
        params={name: np.stack([point.params[name] for point in tried]) for name in start},
    )
    return jax.device_put(_best(tried).params), history


def _traceable(data: tuple[Any, ...]) -> tuple[Any, Callable[[Any], Any]]:
    """`data` as arrays for `jit`, and a function that puts back the masked ones."""
    leaves, structure = jax.tree.flatten(data)
    arrays = [as_array("data", x) if hasattr(x, "shape") else x for x in leaves]
    masked = {place: x for place, x in enumerate(arrays) if np.ma.is_masked(x)}

    def with_masked(plain: list[Any]) -> Any:
        return jax.tree.unflatten(structure, [masked.get(i, x) for i, x in enumerate(plain)])

    return [None if place in masked else x for place, x in enumerate(arrays)], with_masked


def _placed(tree: Any) -> Any:
    return jax.tree.map(explicitly_placed, tree)


def _on_plain_params(optimizer: Any, like: Any) -> optax.GradientTransformationExtraArgs:
    """`optimizer`, taking any keyword. Any slow copy of the parameters goes into its state."""
    inner: Any = optax.with_extra_args_support(optimizer)
    pair: Any = optax.LookaheadParams

    def init(position: Any) -> Any:
        return inner.init(pair(position, position)), position

    def update(gradient: Any, states: Any, position: Any = None, **extras: Any) -> Any:
        state, slow = states
        changes, state = inner.update(gradient, state, pair(position, slow), **extras)
        return changes.fast, (state, optax.apply_updates(slow, changes.slow))

    # Only a trial tells, since such an optimiser may be wrapped in others.
    with contextlib.suppress(Exception), jax.numpy_dtype_promotion("standard"):
        jax.eval_shape(lambda x: update(x, init(x), x), like)
        return optax.GradientTransformationExtraArgs(init, update)
    return inner


def _explore(
    first: _Point,
    evaluate: Callable[[Params], _Point],
    descend: Callable[[_Point], Iterator[_Point]],
    steps: int,
) -> list[_Point]:
    """Shares the steps out among descents, and returns every point that they tried."""
    tried, exploring = [first], steps - int(_REFINING * steps)
    jumps = itertools.cycle(itertools.product((math.log(2), -math.log(2)), first.position))
    while len(tried) < exploring:
        record, idle = tried[-1].loss, 0
        budget = exploring - len(tried) if _is_finite(tried[-1]) else 0
        for point in itertools.islice(descend(tried[-1]), budget):
            tried.append(point)
            gained = point.loss < record - _PROGRESS * abs(record)
            record, idle = (point.loss, 0) if gained else (record, idle + 1)
            if idle == _PATIENCE:
                break
        if len(tried) < exploring:
            (jump, name), position = next(jumps), _best(tried).position
            tried.append(evaluate(position | {name: position[name] + jump}))
    return tried + list(itertools.islice(descend(_best(tried)), steps - len(tried)))


def _checked_start(params: Any) -> dict[str, np.ndarray]:
    if not isinstance(params, Mapping) or not params:
        raise TypeError(f'`params` must be a dict such as {{"p": 1.7}}, but it is {params!r}.')
    for name, value in params.items():
        check_positive(f"params[{name!r}]", value)
    return {name: jax.device_get(as_real(name, value)) for name, value in params.items()}


def _is_finite(tree: Any) -> bool:
    return all(np.isfinite(x).all() for x in jax.tree.leaves(tree))


def _best(points: list[_Point]) -> _Point:
    usable = (point for point in points if _is_finite((point.loss, point.params)))
    return min(usable, key=lambda point: point.loss)
