"""The model of a series: a whitening filter turns it, less its level, into small innovations."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import fft, signal
from scipy.linalg import lapack

# Keeps the equations of a signal without any noise solvable.
JITTER = 1e-10
# Up to this many for each sample, products at the lost samples are faster than a convolution.
_FEW_PRODUCTS = 8


@dataclasses.dataclass(frozen=True)
class Model:
    """The filter's `taps`, of which the first is 1, and the `deviation` of its innovations."""

    taps: np.ndarray
    level: float
    deviation: float

    def innovations(self, samples: np.ndarray) -> np.ndarray:
        """The error of predicting each sample from those before it."""
        return convolve(samples - self.level, self.taps)[: len(samples)]

    @functools.cached_property
    def precision(self) -> np.ndarray:
        """The inner products of the filter with its shifts, from 0 on."""
        return convolve(self.taps, self.taps[::-1])[len(self.taps) - 1 :]

    def forecast_variances(self, steps: int) -> np.ndarray:
        """Of predictions from 1 to `steps` samples ahead, in squared deviations."""
        return np.cumsum(signal.lfilter([1], self.taps[: steps + 1], np.eye(1, steps)[0]) ** 2)


def yule_walker(
    frames: Sequence[np.ndarray], most: int, penalty: float, floor: float = 0.0
) -> list[Model]:
    """A model of each of the equally long `frames`, under a Hann window.

    Its order is the best of `most`, `most`/2, and so on, if a tap costs `penalty` times what BIC
    asks. White noise is assumed, with at least the share `floor` of the power of the differences.
    """
    if not len(frames):
        return []
    samples = np.array(frames)
    n, window = samples.shape[1], np.hanning(samples.shape[1] + 2)[1:-1]
    levels = samples @ window / window.sum()
    length = fft.next_fast_len(n + most + 1, real=True)
    spectra = fft.rfft(window * (samples - levels[:, None]), length)
    lags = fft.irfft(spectra.real**2 + spectra.imag**2, length)[:, : most + 2]
    lags[:, 0] += JITTER * lags[:, 0] + 2 * floor * (lags[:, 0] - lags[:, 1])
    energies = lags[:, 0] / (window @ window)
    fits = _levinson(lags / np.where(lags[:, :1] > 0, lags[:, :1], 1), most)
    criteria = [n * np.log(left) + penalty * (taps.shape[1] - 1) * np.log(n) for taps, left in fits]
    return [
        Model(fits[best][0][i], levels[i], np.sqrt(fits[best][1][i] * energies[i]))
        for i, best in enumerate(np.argmin(criteria, axis=0))
    ]


def _levinson(correlations: np.ndarray, most: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each row's taps, and the share of its power that they leave, at 0 and at halves of `most`.

    SciPy's solver takes one row and one order at a time, which is ten times as slow.
    """
    lags, left = correlations.T.copy(), np.ones(len(correlations))
    taps, wanted = np.zeros((most + 1, len(left))), {most >> k for k in range(most.bit_length())}
    taps[0] = 1
    fits = [(taps[:1].T, left)]
    for order in range(1, most + 1):
        reflection = -np.einsum("kr,kr->r", taps[:order], lags[order:0:-1]) / left
        taps[1 : order + 1] += reflection * taps[order - 1 :: -1]
        left = np.maximum(left * (1 - reflection**2), JITTER)
        if order in wanted:
            fits.append((taps[: order + 1].T.copy(), left))
    return fits


def burg(samples: np.ndarray, known: np.ndarray, order: int) -> Model:
    """Burg's method on the `known` stretches. It is slower, but no gap misleads it."""
    level, start = np.mean(samples[known]), np.var(samples[known])
    ahead = behind = samples - level
    taps, counted, power = np.ones(1), 1.0 * known, start
    for _ in range(order):
        ahead, behind, counted = ahead[1:], behind[:-1], counted[1:] * counted[:-1]
        weighted = counted * ahead
        energy = weighted @ ahead + (counted * behind) @ behind
        if counted.sum() < 2 * len(taps) or min(power, energy) <= JITTER * start:
            break
        reflection = -2 * (weighted @ behind) / energy
        ahead, behind = ahead + reflection * behind, behind + reflection * ahead
        taps = np.append(taps, 0) + reflection * np.append(0, taps[::-1])
        power *= max(1 - reflection**2, 0)
    return Model(taps, level, np.sqrt(power))


def interpolate(model: Model, samples: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """`samples`, with the `lost` ones set so that the innovations are least."""
    (places,) = lost.nonzero()
    if not len(places):
        return samples
    order, count, precision = len(model.taps) - 1, len(places), model.precision
    filled = np.zeros(len(samples) + 2 * order)
    filled[order : len(filled) - order] = samples - model.level
    filled[places + order] = 0
    both_sides = np.concatenate([precision[:0:-1], precision])
    if count * order < _FEW_PRODUCTS * len(samples):
        slopes = windows(filled, len(both_sides))[places] @ both_sides
    else:
        slopes = convolve(filled, both_sides)[places + 2 * order]
    band = (places.searchsorted(places + order, "right") - np.arange(count)).max()
    padded = np.concatenate([places, np.full(band - 1, places[-1] + order + 1)])
    matrix = np.concatenate([precision, [0]]).take(windows(padded, count) - places, mode="clip")
    matrix[0] *= 1 + JITTER / 100
    # SciPy's checks would take several times as long as this solve.
    _, solved, failed = lapack.dpbsv(matrix, slopes, lower=True)
    if failed:
        raise np.linalg.LinAlgError("The model leaves the lost samples undetermined.")
    result = samples.copy()
    result[places] = model.level - solved
    return result


def windows(values: np.ndarray, length: int) -> np.ndarray:
    """`sliding_window_view` along the last axis, without its checks."""
    shape = (*values.shape[:-1], values.shape[-1] - length + 1, length)
    return as_strided(values, shape, (*values.strides, values.strides[-1]), writeable=False)


def convolve(samples: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """The full convolution, by the faster way."""
    if len(taps) < 300:
        return np.convolve(samples, taps)
    n = len(samples) + len(taps) - 1
    length = fft.next_fast_len(n, real=True)
    return fft.irfft(fft.rfft(samples, length) * fft.rfft(taps, length), length)[:n]


def centred(start: int, stop: int, length: int, n: int) -> slice:
    """A frame of `length` round these samples, moved inside the `n` that there are."""
    first = max(min((start + stop - length) // 2, n - length), 0)
    return slice(first, min(first + length, n))
