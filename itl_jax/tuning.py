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

from itl_jax.core.arithmetic import all_finite
from itl_jax.host.arguments import check_count, check_positive
from itl_jax.host.conversion import as_array, as_real
from itl_jax.host.placement import is_eager_on_one_device, put_beside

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
    """`position` is the logarithm of each parameter over its start. The arrays stay on the device.

    It `is_usable` if its loss and parameters are finite, and `is_finite` if its gradient is too.
    """

    position: Params
    params: Params
    loss: float
    gradient: Params
    is_usable: bool
    is_finite: bool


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
    arrays, with_masked = _traceable(data)
    home = (arrays, start)
    # The host's arrays are sent once.
    arrays = [put_beside(x, home) if isinstance(x, np.ndarray) else x for x in arrays]
    given = (put_beside(start, home), arrays)

    def loss_at(position: Params, given: Any) -> tuple[Array, Params]:
        moved = {name: value * jnp.exp(position[name]) for name, value in given[0].items()}
        return objective(moved, *with_masked(given[1])), moved

    @jax.jit
    def visit(position: Params, change: Params, lengths: Params, given: Any) -> Any:
        position = jax.tree.map(
            lambda x, y, length: jnp.clip(x + length * y, -_REACH, _REACH),
            position,
            change,
            lengths,
        )
        (loss, moved), gradient = jax.value_and_grad(loss_at, has_aux=True)(position, given)
        return position, moved, gradient, (loss, all_finite((loss, moved)), all_finite(gradient))

    def evaluate(origin: Params, change: Params, lengths: dict[str, float]) -> _Point:
        sent = put_beside({name: start[name].dtype.type(lengths[name]) for name in start}, home)
        position, moved, gradient, report = visit(origin, change, sent, given)
        loss, usable, has_slope = (x.item() for x in jax.device_get(report))
        return _Point(position, moved, loss, gradient, usable, usable and has_slope)

    @jax.jit
    @jax.numpy_dtype_promotion("standard")  # optax needs it.
    def propose(point: _Point, state: Any, given: Any) -> tuple[Params, Any]:
        # A line search refuses any keyword that this function does not name.
        def value_at(position: Params, obj_fn: Any = None) -> Array:
            return loss_at(position, given)[0]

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

    # The position says which devices the state is for, even if only its shape is read.
    fresh_state = jax.jit(transform.init, keep_unused=True)

    def descend(here: _Point) -> Iterator[_Point]:
        state, length = fresh_state(here.position), 1.0
        while True:
            update, state = propose(*put_beside((here, state), home), given)
            there = evaluate(here.position, put_beside(update, home), dict.fromkeys(start, length))
            yield there
            if there.is_finite and there.loss <= here.loss:
                here, length = there, min(1.0, 1.5 * length)
            else:
                state, length = fresh_state(here.position), length / 2

    zeros, ones = (
        put_beside({name: np.full(x.shape, value, x.dtype) for name, x in start.items()}, home)
        for value in (0, 1)
    )

    def jump(origin: Params, lengths: dict[str, float]) -> _Point:
        return evaluate(origin, ones, dict.fromkeys(start, 0.0) | lengths)

    first = jump(zeros, {})
    if not math.isfinite(first.loss):
        raise ValueError(
            f"`objective` is {first.loss} at the starting `params`, and must be finite there. Look "
            "for NaN or infinity in the data, and hide such entries with a mask. Pass it "
            "after the other data, without a keyword."
        )
    tried = _explore(first, jump, descend, steps)
    path = jax.device_get([point.params for point in tried])
    history = History(
        loss=np.array([point.loss for point in tried]),
        params={name: np.stack([params[name] for params in path]) for name in start},
    )
    best = _best(tried)
    # Parameters that were learned on a mesh must serve beside any other arrays too.
    on_one_device = is_eager_on_one_device(tried[best].params)
    return tried[best].params if on_one_device else jax.device_put(path[best]), history


def _traceable(data: tuple[Any, ...]) -> tuple[Any, Callable[[Any], Any]]:
    """`data` as arrays for `jit`, and a function that puts back the masked ones."""
    leaves, structure = jax.tree.flatten(data)
    arrays = [as_array("data", x) if hasattr(x, "shape") else x for x in leaves]
    masked = {place: x for place, x in enumerate(arrays) if np.ma.is_masked(x)}

    def with_masked(plain: list[Any]) -> Any:
        return jax.tree.unflatten(structure, [masked.get(i, x) for i, x in enumerate(plain)])

    return [None if place in masked else x for place, x in enumerate(arrays)], with_masked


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
    jump: Callable[[Params, dict[str, float]], _Point],
    descend: Callable[[_Point], Iterator[_Point]],
    steps: int,
) -> list[_Point]:
    """Shares the steps out among descents, and returns every point that they tried."""
    tried, exploring = [first], steps - int(_REFINING * steps)
    jumps = itertools.cycle(itertools.product((math.log(2), -math.log(2)), first.position))
    while len(tried) < exploring:
        record, idle = tried[-1].loss, 0
        budget = exploring - len(tried) if tried[-1].is_finite else 0
        for point in itertools.islice(descend(tried[-1]), budget):
            tried.append(point)
            gained = point.loss < record - _PROGRESS * abs(record)
            record, idle = (point.loss, 0) if gained else (record, idle + 1)
            if idle == _PATIENCE:
                break
        if len(tried) < exploring:
            length, name = next(jumps)
            tried.append(jump(tried[_best(tried)].position, {name: length}))
    return tried + list(itertools.islice(descend(tried[_best(tried)]), steps - len(tried)))


def _checked_start(params: Any) -> Params:
    if not isinstance(params, Mapping) or not params:
        raise TypeError(f'`params` must be a dict such as {{"p": 1.7}}, but it is {params!r}.')
    for name, value in params.items():
        check_positive(f"params[{name!r}]", value)
    return {name: as_real(name, value) for name, value in params.items()}


def _best(points: list[_Point]) -> int:
    return int(np.argmin([point.loss if point.is_usable else np.inf for point in points]))
