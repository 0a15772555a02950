"""The best account of each suspicious place in a series: signal, a bad run, or a few bad samples.

An account costs the nats that it takes to describe the samples. A bad sample costs the logarithm of
its size, and a run has a price. The innovations that are left cost as Student's t does, with a
variance that follows the last few (a GARCH model). So what swells and fades smoothly is cheap as
signal, and what comes and goes abruptly is cheap as damage.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, signal
from scipy.linalg import lapack

from itl_jax.restoration.series.autoregression import JITTER, windows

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


class Survey(NamedTuple):
    """Frames of one length in rows, each under its own model.

    Attributes:
        taps, precision: those of its `Model`.
        slopes: the inner products of the `innovations` with the filter's shifts.
        removed: what was taken off the given samples to make the `estimate`.
        deviations: the usual size of an innovation.
    """

    taps: np.ndarray
    precision: np.ndarray
    estimate: np.ndarray
    innovations: np.ndarray
    slopes: np.ndarray
    removed: np.ndarray
    lost: np.ndarray
    deviations: np.ndarray


def bad_samples(survey: Survey, costs: Costs, suspects: np.ndarray) -> tuple[np.ndarray, ...]:
    """The frames and the places of the bad samples in the cheapest account of each suspect.

    A suspect is a frame, a start and a stop. What was removed there is put back, while the other
    lost samples stay as they were filled.
    """
    width, order = len(costs.prices), survey.taps.shape[1] - 1
    (frames, starts, stops), span = suspects.T, 3 * width - 2
    firsts, units = starts + 1 - width, survey.deviations[frames, starts][:, None]
    places = firsts[:, None] + np.arange(span)
    own = (starts[:, None] <= places) & (places < stops[:, None])
    removed, slopes, lost = (
        windows(x, span)[frames, firsts] for x in (survey.removed, survey.slopes, survey.lost)
    )
    grams, put_back = _toeplitz(survey.precision[frames], span), own * removed / units
    middle = slice(width - 1, width - 1 + (stops - starts).max())
    correlations = slopes / units + np.einsum("rk,rkn->rn", put_back[:, middle], grams[:, middle])
    both = (
        _runs(grams, correlations, own, costs.prices, frames),
        _scattered(grams, correlations, own | ~lost, costs.prices),
    )
    of, damage, price = (
        np.concatenate(field)
        for field in zip(*(_worthwhile(one, correlations) for one in both), strict=True)
    )
    if not len(of):
        return of, of
    kept, of = np.unique(of, return_inverse=True)
    frames, firsts, units, taps = frames[kept], firsts[kept], units[kept], survey.taps[frames[kept]]

    reach = span + order + 2 * LEAD
    estimate, innovations, deviations = (
        windows(x, reach)[frames, firsts - LEAD]
        for x in (survey.estimate, survey.innovations, survey.deviations)
    )
    usual, filters = np.square(deviations / units, dtype="f"), _Filters.of(taps, reach)
    errors = innovations / units + filters.spread(put_back[kept])
    cost, variances = costs.of_innovations(errors[of] - filters.spread(damage, of), usual[of])
    account, place = np.nonzero(damage)
    sizes, suspect = np.abs(damage[account, place]), of[account]
    deviates = sizes * np.sqrt(grams[kept, 0, 0][suspect] / variances[account, place + LEAD])
    if np.isfinite(costs.largest_charge):
        ranked, quarter = np.sort(estimate), reach // 4
        spreads = (ranked[:, -1 - quarter] - ranked[:, quarter]) / units[:, 0]
        deviates = np.minimum(
            deviates, np.where(sizes > spreads[suspect], costs.largest_charge, np.inf)
        )
    surcharges = np.interp(np.log(sizes * units[suspect, 0]), LOG_SIZES, costs.surcharges)
    cost = cost + price + np.bincount(account, _cost_of_size(deviates) + surcharges, len(cost))
    ranking = np.lexsort((cost, of))
    best = ranking[np.searchsorted(of[ranking], np.arange(len(kept)))]
    damaged = cost[best] < _cost_as_signal(taps, costs, errors, usual, span)
    suspect, place = np.nonzero(damaged[:, None] & (damage[best] != 0))
    return frames[suspect], firsts[suspect] + place


class _Filters(NamedTuple):
    """A filter for each suspect, from its places to the innovations within its `reach`."""

    spectra: np.ndarray
    reach: int
    length: int

    @classmethod
    def of(cls, taps: np.ndarray, reach: int) -> "_Filters":
        length = fft.next_fast_len(reach, real=True)
        return cls(fft.rfft(np.hstack([np.zeros((len(taps), LEAD)), taps]), length), reach, length)

    def spread(self, values: np.ndarray, suspects: np.ndarray | slice = slice(None)) -> np.ndarray:
        spectra = fft.rfft(values, self.length)
        spectra *= self.spectra[suspects]
        return fft.irfft(spectra, self.length)[:, : self.reach]

    def correlate(self, errors: np.ndarray) -> np.ndarray:
        return fft.irfft(fft.rfft(errors, self.length) * self.spectra.conj(), self.length)


def _worthwhile(accounts: Accounts, correlations: np.ndarray) -> tuple[np.ndarray, ...]:
    """The suspect, the damage and the price of each account that might beat all smaller ones.

    Most suspects are noise, and no account of them comes near to repaying its price.
    """
    damage, price = accounts
    savings = _MOST_SAVED * (damage @ correlations[..., None])[..., 0]
    gains = savings - price - _PER_SAMPLE * np.count_nonzero(damage, axis=2)
    worth = (gains > 0) & (gains >= np.maximum.accumulate(gains, axis=1))
    return np.nonzero(worth)[0], damage[worth], price[worth]


def _cost_as_signal(
    taps: np.ndarray, costs: Costs, errors: np.ndarray, usual: np.ndarray, span: int
) -> np.ndarray:
    """Of the `errors` as they are, with a jump, or with an impulse that rings on as in a drum."""
    # In white noise an impulse is the same as a bad sample, so it is priced above any.
    lone, rows = costs.prices[0], np.arange(len(errors))
    pulses = (np.cumsum(taps, axis=1) - taps.sum(axis=1, keepdims=True), taps[:, :1])
    left, prices = [errors], [np.zeros(len(errors))]
    for pulse, price in zip(
        pulses, (lone, costs.impulse * abs(lone) + costs.surcharges.max()), strict=True
    ):
        events = _Filters.of(pulse, errors.shape[1])
        heights = events.correlate(errors)[:, :span] / (np.vecdot(pulse, pulse)[:, None] + JITTER)
        at = np.argmax(np.abs(heights), axis=1)
        left.append(errors - events.spread(heights * (np.arange(span) == at[:, None])))
        prices.append(price + _cost_of_size(heights[rows, at]))
    return np.min(costs.of_innovations(np.array(left), usual)[0] + prices, axis=0)


def _toeplitz(precision: np.ndarray, size: int) -> np.ndarray:
    """For each row, a view of the Gram matrix of so many shifts of its filter."""
    lags = np.zeros((len(precision), size))
    lags[:, : precision.shape[1]] = precision[:, :size]
    lags[:, 0] *= 1 + JITTER / 100
    return windows(np.hstack([lags[:, :0:-1], lags]), size)[:, ::-1]


def _cost_of_size(size: np.ndarray) -> np.ndarray:
    return np.log1p(size**2) / 2 + _PER_SAMPLE


def _runs(
    grams: np.ndarray,
    correlations: np.ndarray,
    own: np.ndarray,
    prices: np.ndarray,
    frames: np.ndarray,
) -> Accounts:
    """For each width, the run that touches the suspect and lowers the squared error most."""
    most = len(prices)
    ladder = np.ceil(_WIDTH_RATIO ** np.arange(np.log(most) / np.log(_WIDTH_RATIO) + 1))
    widths = np.unique(np.minimum(ladder, most)).astype(int)
    # A frame's Gram matrix is Toeplitz, so one Cholesky factor serves every start and width.
    _, firsts, of = np.unique(frames, return_index=True, return_inverse=True)
    factors = np.linalg.cholesky(grams[firsts, :most, :most])
    inverses = np.array([lapack.dtrtri(factor, lower=True)[0] for factor in factors])[of]
    coordinates = inverses @ windows(correlations, 2 * most - 1).copy()
    inside, starts = np.arange(most) < widths[:, None], np.arange(2 * most - 1)
    touches = (starts + widths[:, None] >= most) & (starts < most - 1 + own.sum(1)[:, None, None])
    best = np.argmax(np.where(touches, 1.0 * inside @ coordinates**2, -1), axis=2)
    rows = np.arange(len(best))[:, None]
    values = (coordinates[rows, :, best] * inside) @ inverses
    damage = np.zeros((*best.shape, grams.shape[1]))
    np.put_along_axis(damage, best[..., None] + np.arange(most), values, axis=2)
    sharpness = np.log(np.diagonal(factors, 0, 1, 2) / factors[:, 0, :1]) @ inside.T
    return Accounts(damage, prices[widths - 1] + sharpness[of])


def _scattered(
    grams: np.ndarray, correlations: np.ndarray, free: np.ndarray, prices: np.ndarray
) -> Accounts:
    """Orthogonal least squares, or one run would take close clicks and all between them."""
    (count, span), steps = free.shape, min(WIDTH, len(prices))
    busy, outside, left = np.arange(count), grams[:, 0, :1] + np.zeros(span), correlations
    # Each direction as a combination of samples, and then its inner products with all of them.
    directions = np.zeros((count, 0, 2 * span))
    damage, price = np.zeros((count, steps, span)), np.full((count, steps), np.inf)
    for step in range(steps):
        gains = np.where(free, left**2 / outside, -1)
        # A suspect is done once no further sample could repay its price.
        going = (gains.max(axis=1) >= 2 * prices[0]) | (step == 0)
        if not going.any():
            steps = step
            break
        busy, outside, left, free, directions, gains = (
            x[going] for x in (busy, outside, left, free, directions, gains)
        )
        rows, at = np.arange(len(busy)), np.argmax(gains, axis=1)
        length = np.sqrt(outside[rows, at])
        new = -(directions[rows, None, :, span + at] @ directions)[:, 0]
        new[rows, at] += 1
        new[:, span:] += grams[busy, at]
        new /= length[:, None]
        coordinate = (left[rows, at] / length)[:, None]
        damage[busy, step] = coordinate * new[:, :span]
        price[busy, step] = prices[0] + np.log(length / np.sqrt(grams[busy, 0, 0]))
        left, directions = left - coordinate * new[:, span:], np.hstack([directions, new[:, None]])
        outside, free[rows, at] = np.maximum(outside - new[:, span:] ** 2, JITTER), False
    return Accounts(np.cumsum(damage[:, :steps], axis=1), np.cumsum(price[:, :steps], axis=1))
