"""Learning a solver's positive keywords on a loss that has cliffs."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float

from itl_jax.batching.loops import choose
from itl_jax.core.arithmetic import all_finite, indices, nan_unless
from itl_jax.host.arguments import check_count, check_positive
from itl_jax.host.conversion import as_array, as_real, is_traced
from itl_jax.host.placement import is_eager_on_one_device, put_beside
from itl_jax.host.programs import compiled

Params = dict[str, Float[Array, "..."]]

# The share of the steps that follows the smoothed slope, if that allows so many rounds.
_SMOOTHED, _FEWEST_ROUNDS = 0.9, 4
# In the parameters' logarithms: the first and the last distance of a probe, and length of a move.
_RADII, _MOVES = (0.3, 0.1), (0.5, 0.25)
# No parameter moves further than e to this power, so none underflows to 0 or overflows.
_REACH = 20.0
_ADAM = optax.scale_by_adam(b1=0.5, b2=0.7)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class History:
    """Every point that `tune` tried, rejected ones too. The first is the start.

    Its arrays are NumPy's, unless `tune` was traced.

    Attributes:
        loss: `(steps,)`.
        params: a dict like the parameters, whose arrays have a leading axis of `steps`.
    """

    loss: Any
    params: dict[str, Any]


class _Point(NamedTuple):
    """`position` is the logarithm of each parameter over its start. An unusable `loss` is ∞."""

    position: Params
    loss: Float[Array, ""]
    gradient: Params


class _Probes(NamedTuple):
    """The `losses` on both sides of a `centre` along each axis, and Adam's state."""

    centre: Float[Array, " d"]
    losses: Float[Array, " 2d"]
    adam: Any


class _Descent(NamedTuple):
    """The optimiser's state, and the share of its update that the next step takes."""

    state: Any
    length: Float[Array, ""]


def tune(
    objective: Callable[..., Float[Array, ""]],
    params: Mapping[str, ArrayLike],
    *data: Any,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 100,
    **keywords: Any,
) -> tuple[Params, History]:
    """Minimises `objective(params, *data)` over positive parameters, also under `jit` and `vmap`.

    It works on their logarithms. A gradient cannot see the support change, so for a few parameters
    most steps follow the slope of the smoothed loss, which comes from probes on both sides. The
    last steps follow the exact gradient, and so do all steps for many parameters. One that raises
    the loss, or gives NaN, is taken back and tried at half the length.

    Args:
        objective: returns a scalar, such as `holdout_loss`.
        params: the positive starting values, by name. They may be arrays.
        *data: arrays for the objective. They may be sharded over devices and processes.
        optimizer: for the steps along the exact gradient. By default Adam, with steps of about 20%.
        steps: how many times to evaluate the objective, the start included.
        **keywords: for the objective, such as `sparsity`. They are static, so arrays go in `data`.

    Returns:
        The best parameters seen, ready for `**params`, and a history with `loss` and `params`.
        Under `jit`, an objective that is not finite at the start gives NaN for the parameters.

    Examples:
        >>> best, history = tune(lambda params: (params["p"] - 3) ** 2, {"p": 1.0})
        >>> print(f"{best['p']:.1f}", history.loss.shape)
        3.0 (100,)
    """
    steps, start = check_count("steps", steps), _checked_start(params)
    optimizer = optax.adam(0.2, b1=0.5, b2=0.9) if optimizer is None else optimizer
    arrays, with_masked = _traceable(data)

    @compiled()
    def search(start: Params, arrays: Any) -> tuple[Params, History]:
        def loss_of(params: Params) -> Array:
            return objective(params, *with_masked(arrays), **keywords)

        return _search(loss_of, start, optax.with_extra_args_support(optimizer), steps)

    best, history = search(
        start if is_traced((start, arrays)) else put_beside(start, arrays), arrays
    )
    if is_traced(history):
        return best, history
    history = jax.device_get(history)
    if not math.isfinite(history.loss[0]):
        raise ValueError(
            f"`objective` is {history.loss[0]} at the starting `params`, and must be finite there. "
            "Look for NaN or infinity in the data, and hide such entries with a mask. Pass it "
            "after the other data, without a keyword."
        )
    # Parameters that were learned on a mesh must serve beside any other arrays too.
    return best if is_eager_on_one_device(best) else jax.device_put(jax.device_get(best)), history


def _search(
    loss_of: Callable[[Params], Array], start: Params, optimizer: Any, steps: int
) -> tuple[Params, History]:
    """One loop evaluates the objective, so that it compiles once."""

    def params_at(position: Params) -> Params:
        return {name: value * jnp.exp(position[name]) for name, value in start.items()}

    # A line search refuses any keyword that this function does not name.
    def loss_at(position: Params, obj_fn: Any = None) -> Array:
        return loss_of(params_at(position))

    zeros = jax.tree.map(lambda x: 0 * x, start)
    with jax.numpy_dtype_promotion("standard"):
        origin, unravel = ravel_pytree(zeros)
    width = 2 * len(origin)
    rounds = int(_SMOOTHED * (steps - 1)) // width
    rounds *= rounds >= _FEWEST_ROUNDS

    @jax.numpy_dtype_promotion("standard")  # optax needs it.
    def probe(number: Array, last: Array, best: _Point, probes: _Probes, descent: _Descent) -> Any:
        probes, position = _probe(probes, number, last, rounds)
        return unravel(position), probes, descent

    @jax.numpy_dtype_promotion("standard")
    def descend(number: Array, last: Array, best: _Point, probes: _Probes, old: _Descent) -> Any:
        # Each new best point goes on with the optimiser's state. Any other step is taken back.
        longer = _Descent(old.state, jnp.minimum(1.5 * old.length, 1))
        descent = choose(last <= best.loss, longer, _Descent(fresh, old.length / 2))
        extras = {"value": best.loss, "grad": best.gradient, "value_fn": loss_at, "obj_fn": loss_at}
        update, state = optimizer.update(best.gradient, descent.state, best.position, **extras)
        moved = optax.apply_updates(best.position, optax.tree.scale(descent.length, update))
        return moved, probes, descent._replace(state=optax.tree.cast_like(state, fresh))

    def step(carry: Any, number: Array) -> tuple[Any, History]:
        position, best, *search = carry
        position = jax.tree.map(lambda x: jnp.clip(jnp.nan_to_num(x), -_REACH, _REACH), position)
        loss, gradient = jax.value_and_grad(loss_at)(position)
        usable = jnp.where(all_finite((loss, params_at(position))), loss, jnp.inf)
        point = _Point(
            position, usable.astype(origin.dtype), jax.tree.map(jnp.nan_to_num, gradient)
        )
        best = choose((point.loss <= best.loss) & (point.loss < jnp.inf), point, best)
        arguments = (number, point.loss, best, *search)
        if rounds:
            position, *search = lax.cond(number <= rounds * width, probe, descend, *arguments)
        else:
            position, *search = descend(*arguments)
        return (position, best, *search), History(loss=loss, params=params_at(point.position))

    with jax.numpy_dtype_promotion("standard"):
        fresh = optimizer.init(zeros)
    probes = _Probes(origin, jnp.tile(origin, 2), _ADAM.init(origin))
    nothing = _Point(zeros, origin[0] + jnp.inf, zeros)
    first = (zeros, nothing, probes, _Descent(fresh, origin[0] + 1))
    (_, best, *_), history = lax.scan(step, first, indices(steps))
    valid = jnp.isfinite(history.loss[0])
    return jax.tree.map(partial(nan_unless, valid), params_at(best.position)), history


def _probe(probes: _Probes, number: Array, loss: Array, rounds: int) -> tuple[_Probes, Array]:
    """Notes the `loss` of step `number`, and gives the next point. The last is the centre."""
    centre, losses, adam = probes
    d = len(centre)
    count, place = jnp.divmod(number, 2 * d)
    losses = losses.at[place - 1].set(loss)
    radii, moves = (
        jnp.geomspace(*ends, rounds + 1, dtype=centre.dtype) for ends in (_RADII, _MOVES)
    )
    # A difference over a sum is free of the loss's units, and a cliff cannot make it huge.
    up, down = jnp.minimum(losses, jnp.finfo(losses.dtype).max / 4).reshape(2, d)
    slope = (up - down) / (jnp.abs(up) + jnp.abs(down) + jnp.finfo(losses.dtype).tiny)
    direction, state = _ADAM.update(slope, adam)
    moved = (centre - moves[count - 1] * direction, state)
    centre, adam = choose((place == 0) & (count > 0), moved, (centre, adam))
    offset = jnp.where(indices(d) == place % d, jnp.where(place < d, 1, -1) * radii[count], 0)
    return _Probes(centre, losses, adam), centre + jnp.where(count < rounds, offset, 0)


def _traceable(data: tuple[Any, ...]) -> tuple[Any, Callable[[Any], Any]]:
    """`data` as arrays for `jit`, and a function that puts back the masked ones."""
    leaves, structure = jax.tree.flatten(data)
    arrays = [as_array("data", x) if hasattr(x, "shape") else x for x in leaves]
    masked = {place: x for place, x in enumerate(arrays) if np.ma.is_masked(x)}

    def with_masked(plain: list[Any]) -> Any:
        return jax.tree.unflatten(structure, [masked.get(i, x) for i, x in enumerate(plain)])

    return [None if place in masked else x for place, x in enumerate(arrays)], with_masked


def _checked_start(params: Any) -> Params:
    if not isinstance(params, Mapping) or not params:
        raise TypeError(f'`params` must be a dict such as {{"p": 1.7}}, but it is {params!r}.')
    for name, value in params.items():
        check_positive(f"params[{name!r}]", value)
    return {name: as_real(name, value) for name, value in params.items()}
