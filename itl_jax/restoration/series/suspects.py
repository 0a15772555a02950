"""The best account of each suspicious place in a series: signal, a bad run, or a few bad samples.

An account costs the nats that it takes to describe the samples. A bad sample costs the logarithm of
its size, and a run has a price. The innovations that are left cost as Student's t does, with a
variance that follows the last few (a GARCH model). So what swells and fades smoothly is cheap as
signal, and what comes and goes abruptly is cheap as damage.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, signal

from itl_jax.restoration.series.autoregression import JITTER, Model

# Student's degrees of freedom, and the nats that a bad sample costs beside its size.
_FREEDOM, _PER_SAMPLE = 12.0, 0.75
# Half of an innovation's variance is a mean of the last squares, whose weights fall by this factor.
_MEMORY, LEAD = 0.7, 8
# The widest run unless the caller says otherwise, and the most samples in a scattered account.
WIDTH = 16
# The ratio between the widths of the runs that are tried.
_WIDTH_RATIO = 1.12
# A repair saves at most about this many nats for each unit of squared error that it removes.
_MOST_SAVED = 0.7
LOG_SIZES = np.arange(-16, 16, 0.25)


class Costs(NamedTuple):
    """What damage and signal cost.

    Attributes:
        prices: of a run of each width from 1.
        surcharges: for a bad sample of each of the `LOG_SIZES`, if such are rare.
        swelling: the factor by which the deviation of the innovations may grow.
        largest_charge: the most deviations that a bad sample is charged for, if it exceeds the
            spread of the signal around it.
        impulse: the price of an outlier among the innovations, in prices of a lone bad sample.
    """

    prices: np.ndarray
    surcharges: np.ndarray
    swelling: float
    largest_charge: float
    impulse: float

    def of_innovations(self, errors: np.ndarray, usual: np.ndarray) -> tuple[np.ndarray, ...]:
        """Their total cost along the last axis, and their variances, given the `usual` ones."""
        # Logarithms are several times as fast in float32.
        squares, usual = np.square(np.minimum(np.abs(errors), 1e15), dtype="f"), usual.astype("f")
        recent = signal.lfilter(*np.array([[0, 1 - _MEMORY], [1, -_MEMORY]], "f"), squares)
        variances = np.minimum((usual + recent) / 2, self.swelling**2 * usual)
        costs = (_FREEDOM + 1) * np.log(variances + squares / _FREEDOM)
        costs -= _FREEDOM * np.log(variances)
        return costs.sum(axis=-1) / 2, variances


def lone_price(threshold: float) -> float:
    """The price at which a lone sample of `threshold` deviations just pays, in white noise."""
    tail = (_FREEDOM + 1) * np.log1p(threshold**2 / _FREEDOM)
    return float((tail - np.log1p(threshold**2)) / 2 - _PER_SAMPLE)


class Accounts(NamedTuple):
    """For each suspect, several sets of samples that might be bad.

    Attributes:
        damage: what least squares takes off each of them, and 0 off the others.
        price: of the set's runs, and of how sharply the others determine them.
    """

    damage: np.ndarray
    price: np.ndarray


def bad_samples(
    model: Model,
    costs: Costs,
    estimate: np.ndarray,
    innovations: np.ndarray,
    slopes: np.ndarray,
    removed: np.ndarray,
    lost: np.ndarray,
    deviations: np.ndarray,
    suspects: np.ndarray,
) -> np.ndarray:
    """The places of the bad samples in the cheapest account of each suspect.

    A suspect is a start and a stop. What was `removed` there to make the `estimate` is put back,
    while the other `lost` samples stay as they were filled. The `slopes` are the inner products of
    the `innovations` with the filter's shifts.
    """
    width, order = len(costs.prices), len(model.taps) - 1
    places = suspects[:, :1] + np.arange(1 - width, 2 * width - 1)
    own = (suspects[:, :1] <= places) & (places < suspects[:, 1:])
    span, units = places.shape[1], deviations[suspects[:, :1]]
    gram = _shifts(
        np.append(model.precision()[:0:-1], model.precision()), -order, span, span
    ).copy()
    gram[np.diag_indices(span)] *= 1 + JITTER / 100
    put_back = own * removed[places] / units
    correlations = slopes[places] / units + put_back @ gram
    both = (
        _runs(gram, correlations, own, costs.prices),
        _scattered(gram, correlations, own | ~lost[places], costs.prices),
    )
    damage, price = (np.concatenate(field, axis=1) for field in zip(*both, strict=True))
    # Most suspects are noise, and no account of them comes near to repaying its price.
    savings = _MOST_SAVED * np.einsum("ran,rn->ra", damage, correlations)
    worth = savings > price + _PER_SAMPLE * np.count_nonzero(damage, axis=2)
    if not (kept := worth.any(axis=1)).any():
        return np.zeros(0, int)
    damage, price, of = damage[worth], price[worth], np.nonzero(worth[kept])[0]
    places, put_back, units = places[kept], put_back[kept], units[kept]

    reach = places[:, :1] + np.arange(-LEAD, span + order + LEAD)
    shifts = functools.partial(_shifts, first=LEAD, count=span, length=reach.shape[1])
    atoms, usual = shifts(model.taps).copy(), (deviations[reach] / units) ** 2
    errors = innovations[reach] / units + put_back @ atoms
    cost, variances = costs.of_innovations(errors[of] - damage @ atoms, usual[of])
    account, place = np.nonzero(damage)
    sizes, suspect = np.abs(damage[account, place]), of[account]
    deviates = sizes * np.sqrt(gram[0, 0] / variances[account, place + LEAD])
    if np.isfinite(costs.largest_charge):
        ranked, quarter = np.sort(estimate[reach]), reach.shape[1] // 4
        spreads = (ranked[:, -1 - quarter] - ranked[:, quarter]) / units[:, 0]
        deviates = np.minimum(
            deviates, np.where(sizes > spreads[suspect], costs.largest_charge, np.inf)
        )
    surcharges = np.interp(np.log(sizes * units[suspect, 0]), LOG_SIZES, costs.surcharges)
    cost = cost + price + np.bincount(account, _cost_of_size(deviates) + surcharges, len(cost))
    best = np.lexsort((cost, of))[np.searchsorted(of, np.arange(len(places)))]
    damaged = cost[best] < _cost_as_signal(model, costs, errors, usual, shifts)
    return places[damaged[:, None] & (damage[best] != 0)]


def _cost_as_signal(
    model: Model, costs: Costs, errors: np.ndarray, usual: np.ndarray, shifts: Callable
) -> np.ndarray:
    """Of the `errors` as they are, with a jump, or with an impulse that rings on as in a drum."""
    # In white noise an impulse is the same as a bad sample, so it is priced above any.
    lone = costs.prices[0]
    pulses = (np.cumsum(model.taps) - model.taps.sum(), np.ones(1))
    left, prices = [errors], [np.zeros(len(errors))]
    for pulse, price in zip(
        pulses, (lone, costs.impulse * abs(lone) + costs.surcharges.max()), strict=True
    ):
        events = shifts(pulse)
        heights = np.array([np.correlate(x[LEAD:], pulse)[: len(events)] for x in errors])
        at = np.argmax(np.abs(heights), axis=1)
        height = heights[np.arange(len(at)), at] / (pulse @ pulse + JITTER)
        left.append(errors - height[:, None] * events[at])
        prices.append(price + _cost_of_size(height))
    return np.min(costs.of_innovations(np.array(left), usual)[0] + prices, axis=0)


def _shifts(pulse: np.ndarray, first: int, count: int, length: int) -> np.ndarray:
    """A view of `count` rows of this `length`. In row i, `pulse` begins at `first` + i."""
    start = count - 1 + max(first, 0)
    line = np.zeros(start + max(len(pulse), length - first))
    line[start : start + len(pulse)] = pulse
    return sliding_window_view(line, length)[start - first :: -1][:count]


def _cost_of_size(size: np.ndarray) -> np.ndarray:
    return np.log1p(size**2) / 2 + _PER_SAMPLE


def _runs(
    gram: np.ndarray, correlations: np.ndarray, own: np.ndarray, prices: np.ndarray
) -> Accounts:
    """For each width, the run that touches the suspect and lowers the squared error most."""
    most = len(prices)
    ladder = np.ceil(_WIDTH_RATIO ** np.arange(np.log(most) / np.log(_WIDTH_RATIO) + 1))
    widths = np.unique(np.minimum(ladder, most)).astype(int)
    # The Gram matrix is Toeplitz, so one Cholesky factor serves every start and width.
    factor = np.linalg.cholesky(gram[:most, :most])
    inverse = linalg.solve_triangular(factor, np.eye(most), lower=True, check_finite=False)
    windows = sliding_window_view(correlations, most, axis=1)
    coordinates = (windows.reshape(-1, most) @ inverse.T).reshape(windows.shape)
    inside, starts = np.arange(most) < widths[:, None], np.arange(2 * most - 1)[:, None]
    touches = (starts + widths >= most) & (starts < most - 1 + own.sum(axis=1)[:, None, None])
    best = np.argmax(np.where(touches, coordinates**2 @ inside.T, -1), axis=1)
    values = (np.take_along_axis(coordinates, best[..., None], axis=1) * inside) @ inverse
    damage = np.zeros((*best.shape, len(gram)))
    np.put_along_axis(damage, best[..., None] + np.arange(most), values, axis=2)
    price = prices[widths - 1] + inside @ np.log(np.diag(factor) / factor[0, 0])
    return Accounts(damage, np.broadcast_to(price, best.shape))


def _scattered(
    gram: np.ndarray, correlations: np.ndarray, free: np.ndarray, prices: np.ndarray
) -> Accounts:
    """Orthogonal least squares, or one run would take close clicks and all between them."""
    rows, steps = np.arange(len(free)), min(WIDTH, len(prices))
    outside, left, free = np.full(free.shape, gram[0, 0]), correlations.copy(), free.copy()
    # Each direction as a combination of samples, beside its inner products with all of them.
    directions = np.zeros((len(rows), steps, 2, len(gram)))
    coordinates, lengths = np.zeros((2, len(rows), steps))
    for step in range(steps):
        gains = np.where(free, left**2 / outside, -1)
        # No further sample could repay its price.
        if step and gains.max() < 2 * prices[0]:
            steps = step
            break
        at = np.argmax(gains, axis=1)
        length, new = np.sqrt(outside[rows, at]), directions[:, step]
        new[:] = -np.einsum("rk,rkin->rin", directions[rows, :step, 1, at], directions[:, :step])
        new[rows, 0, at] += 1
        new[:, 1] += gram[at]
        new /= length[:, None, None]
        coordinates[:, step], lengths[:, step] = left[rows, at] / length, length
        left -= coordinates[:, step, None] * new[:, 1]
        outside, free[rows, at] = np.maximum(outside - new[:, 1] ** 2, JITTER), False
    damage = coordinates[:, :steps, None] * directions[:, :steps, 0]
    price = prices[0] + np.log(lengths[:, :steps] / np.sqrt(gram[0, 0]))
    return Accounts(np.cumsum(damage, axis=1), np.cumsum(price, axis=1))
