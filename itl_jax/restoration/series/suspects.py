"""The best account of each suspicious place in a series: signal, a bad run, or a few bad samples.

An account costs the nats that it takes to describe the samples. A bad sample costs the logarithm of
its size, and a run has a price. The innovations that are left cost as Student's t does, with a
variance that follows the last few (a GARCH model). So what swells and fades smoothly is cheap as
signal, and what comes and goes abruptly is cheap as damage.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, signal

from itl_jax.restoration.series.autoregression import JITTER, Model, convolve

# Student's degrees of freedom, and the nats that a bad sample costs beside its size.
_FREEDOM, _PER_SAMPLE = 12.0, 0.75
# Half of an innovation's variance is a mean of the last squares, whose weights fall by this factor.
_MEMORY, LEAD = 0.7, 8
# The widest run unless the caller says otherwise, and the most samples in a scattered account.
WIDTH = 16
# The ratio between the widths of the runs that are tried.
_WIDTH_RATIO = 1.12
LOG_SIZES = np.arange(-16, 16, 0.25)


class Costs(NamedTuple):
    """What damage and signal cost.

    Attributes:
        prices: of a run of each width from 1.
        surcharges: for a bad sample of each of the `LOG_SIZES`, if such are rare.
        swelling: the factor by which the deviation of the innovations may grow.
        dearest: the most deviations that a bad sample is charged for, if it exceeds the spread
            of the signal around it.
        kick: the price of one large innovation, in prices of a lone bad sample.
    """

    prices: np.ndarray
    surcharges: np.ndarray
    swelling: float
    dearest: float
    kick: float

    def of_innovations(self, errors: np.ndarray, usual: np.ndarray) -> tuple[np.ndarray, ...]:
        """Their total cost along the last axis, and their variances, given the `usual` ones."""
        squares = errors**2
        recent = signal.lfilter([0, 1 - _MEMORY], [1, -_MEMORY], squares)
        variances = np.minimum((usual + recent) / 2, self.swelling**2 * usual)
        costs = np.log(variances) + (_FREEDOM + 1) * np.log1p(squares / (_FREEDOM * variances))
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
    removed: np.ndarray,
    lost: np.ndarray,
    deviations: np.ndarray,
    suspects: np.ndarray,
) -> np.ndarray:
    """The places of the bad samples in the cheapest account of each suspect.

    A suspect is a start and a stop. What was `removed` there to make the `estimate` is put back,
    while the other `lost` samples stay as they were filled.
    """
    width, order = len(costs.prices), len(model.taps) - 1
    places = suspects[:, :1] + np.arange(1 - width, 2 * width - 1)
    own = (suspects[:, :1] <= places) & (places < suspects[:, 1:])
    span, units = places.shape[1], deviations[suspects[:, :1]]
    reach = places[:, :1] + np.arange(-LEAD, span + order + LEAD)

    def shifts(pulse: np.ndarray) -> np.ndarray:
        return linalg.toeplitz(np.zeros(span), np.pad(pulse, (LEAD, span + LEAD - 1)))

    atoms = shifts(model.taps)
    gram = linalg.toeplitz(np.pad(model.precision(), (0, span))[:span])
    gram[np.diag_indices(span)] *= 1 + JITTER / 100
    errors = (innovations[reach] + (own * removed[places]) @ atoms) / units
    correlations, usual = errors @ atoms.T, (deviations[reach] / units) ** 2
    both = (
        _runs(gram, correlations, own, costs.prices),
        _scattered(gram, correlations, own | ~lost[places], costs.prices),
    )
    damage, price = (np.concatenate(field, axis=1) for field in zip(*both, strict=True))
    cost, variances = costs.of_innovations(errors[:, None] - damage @ atoms, usual[:, None])
    taken = np.nonzero(damage)
    sizes = np.abs(damage[taken])
    deviates = sizes * np.sqrt(gram[0, 0] / variances[..., LEAD:][taken])
    spreads = np.ptp(np.quantile(estimate[reach], [0.25, 0.75], axis=1), axis=0) / units[:, 0]
    each = _cost_of_size(
        np.minimum(deviates, np.where(sizes > spreads[taken[0]], costs.dearest, np.inf))
    )
    each += np.interp(np.log(sizes * units[taken[0], 0]), LOG_SIZES, costs.surcharges)
    np.add.at(price, taken[:2], each)
    cost += price

    def cost_with_one_of(events: np.ndarray, price: float) -> np.ndarray:
        heights = errors @ events.T / (events[0] @ events[0] + JITTER)
        at = np.argmax(np.abs(heights), axis=1)
        height = heights[rows, at]
        left = errors - height[:, None] * events[at]
        return costs.of_innovations(left, usual)[0] + price + _cost_of_size(height)

    # As signal, the place may also hold a jump, or a kick that rings on as a drum does. In white
    # noise a kick is the same as a bad sample, so it is dearer than any.
    rows, lone = np.arange(len(suspects)), costs.prices[0]
    as_signal = [
        costs.of_innovations(errors, usual)[0],
        cost_with_one_of(shifts(np.cumsum(model.taps) - model.taps.sum()), lone),
        cost_with_one_of(
            shifts(np.eye(1, order + 1)[0]), costs.kick * abs(lone) + costs.surcharges.max()
        ),
    ]
    damaged = cost.min(axis=1) < np.min(as_signal, axis=0)
    return places[damaged[:, None] & (damage[rows, cost.argmin(axis=1)] != 0)]


def stands_out(model: Model, innovations: np.ndarray) -> np.ndarray:
    """The larger error of predicting each sample from one side and from both, in like units."""
    order = len(model.taps) - 1
    two_sided = convolve(innovations, model.taps[::-1])[order:] / np.linalg.norm(model.taps)
    return np.maximum(np.abs(innovations), np.abs(two_sided))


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
    coordinates = sliding_window_view(correlations, most, axis=1) @ inverse.T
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
    directions, damage, price = np.zeros((len(rows), 0, len(gram))), [], []
    for _ in range(steps):
        at = np.argmax(np.where(free, left**2 / outside, -1), axis=1)
        length = np.sqrt(outside[rows, at, None])
        overlaps = np.einsum("rkn,rn->rk", directions, gram[at])
        new = (np.eye(len(gram))[at] - np.einsum("rk,rkn->rn", overlaps, directions)) / length
        swept, coordinate = new @ gram, left[rows, at, None] / length
        damage.append(coordinate * new)
        price.append(prices[0] + np.log(length[:, 0] / np.sqrt(gram[0, 0])))
        left, outside = left - coordinate * swept, np.maximum(outside - swept**2, JITTER)
        directions, free[rows, at] = np.concatenate([directions, new[:, None]], axis=1), False
        # No further sample could repay its price.
        if np.max(free * left**2 / outside) < 2 * prices[0]:
            break
    return Accounts(np.cumsum(np.stack(damage, 1), axis=1), np.cumsum(np.stack(price, 1), axis=1))
