"""A scan and a long echo, whose dictionaries are too large for a matrix, beside PyLops' FISTA."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pylops
import skimage

import itl_jax as itl
from experiments.harness import everyday
from experiments.harness.reports import markdown, panels
from experiments.harness.runs import Run, from_command_line
from experiments.harness.timing import seconds
from itl_jax import operators

LASSO, LASSO_STEPS, PENALTIES = "PyLops' FISTA", 200, (0.001, 0.003, 0.01, 0.03, 0.1)
SOLVERS = {"`htp`": itl.htp, "`robust_htp`": itl.robust_htp}
LASSOS = {"`lasso`": itl.lasso, "`nok_lasso`": itl.nok_lasso}
SPIKED_SHARE = 0.01


class Job(NamedTuple):
    """One dictionary in both libraries. `shown` turns a code into what is compared with `truth`."""

    ours: operators.Operator
    theirs: pylops.LinearOperator
    measured: np.ndarray
    sparsity: int
    shown: Callable[[Any], np.ndarray]
    truth: np.ndarray

    def snr(self, code: Any) -> float:
        return everyday.snr(self.shown(code), self.truth)


def scan(side: int, spiked: bool, seed: int) -> Job:
    """30% of a photograph's frequencies, the low ones more often, at 50 dB."""
    rng, shape = np.random.default_rng(seed), (side, side)
    picture = skimage.transform.resize_local_mean(skimage.data.camera() / 255, shape)
    radius = np.hypot.outer(np.fft.fftfreq(side), np.fft.fftfreq(side))
    order = np.where(radius > 0.03, rng.random(shape) * (radius + 0.02) ** 2, 0)
    keep, levels = order <= np.quantile(order, 0.3), min(4, side.bit_length() - 4)
    basis = operators.wavelets(shape, "db4", levels=levels)
    ours = operators.fourier(shape, keep=keep) @ basis
    theirs = (
        pylops.Restriction(keep.size, np.flatnonzero(keep), dtype=complex)
        @ pylops.signalprocessing.FFT2D(shape, norm="ortho", engine="scipy")
        @ pylops.signalprocessing.DWT2D(shape, wavelet="db4", level=levels, dtype=complex).H
    )
    samples = np.fft.fft2(picture, norm="ortho")[keep]
    noise, sparks = rng.normal(size=(2, len(samples), 2)) @ [1, 1j] * np.sqrt(np.var(samples))
    hit = spiked & (rng.random(len(samples)) < SPIKED_SHARE)
    measured = samples + 10 ** (-50 / 20) / np.sqrt(2) * noise + 5 * hit * sparks

    def shown(code: Any) -> np.ndarray:
        return np.real(basis @ code).reshape(shape)

    return Job(ours, theirs, measured, round(6000 * (side / 256) ** 2), shown, picture)


def echoes(length: int, spiked: bool, seed: int) -> Job:
    """A reflector in each hundred samples, under a Ricker pulse, at 20 dB."""
    rng, time = np.random.default_rng(seed), np.arange(-20, 21) / 3
    pulse = (1 - time**2) * np.exp(-(time**2) / 2)
    pulse /= np.linalg.norm(pulse)
    theirs = pylops.signalprocessing.Convolve1D(length, pulse, offset=len(pulse) // 2)
    count, code = length // 100, np.zeros(length)
    code[:count] = rng.uniform(1, 3, count) * rng.choice([-1, 1], count)
    clean = theirs @ rng.permutation(code)
    noise, glitches = rng.normal(size=(2, length)) * clean.std()
    measured = clean + 0.1 * noise + 20 * glitches * (spiked & (rng.random(length) < SPIKED_SHARE))
    ours = operators.convolution(pulse[None], length)
    return Job(ours, theirs, measured, round(1.2 * count), lambda x: np.asarray(ours @ x), clean)


def fista(job: Job, level: float) -> np.ndarray:
    power = np.random.default_rng(0).normal(size=job.theirs.shape[1]).astype(job.measured.dtype)
    for _ in range(10):
        power = job.theirs.H @ (job.theirs @ (power / np.linalg.norm(power)))
    # PyLops shrinks by half of `eps`.
    options = {"niter": LASSO_STEPS, "eps": 2 * level, "alpha": 0.9 / np.linalg.norm(power)}
    return pylops.optimization.sparsity.fista(job.theirs, job.measured, **options)[0]


def solve(job: Job) -> dict[str, tuple[Any, float]]:
    """Each method's code, and the seconds of a second call."""
    # The penalties are relative to the correlation that a hundredth of the atoms exceed.
    levels = np.quantile(np.abs(job.theirs.H @ job.measured), 0.99) * np.array(PENALTIES)
    lassos = {LASSO: partial(fista, job)} | {
        name: lambda level, solver=solver: solver(job.ours, job.measured, penalty=level).coef
        for name, solver in LASSOS.items()
    }
    calls = {
        name: max((partial(call, x) for x in levels), key=lambda call: job.snr(call()))
        for name, call in lassos.items()
    } | {
        name: lambda solver=solver: solver(job.ours, job.measured, job.sparsity).coef
        for name, solver in SOLVERS.items()
    }
    return {name: (np.asarray(call()), seconds(call)) for name, call in calls.items()}


def draw(run: Run, results: dict[tuple[str, bool], tuple[Job, dict]]) -> None:
    figure, axes = panels(2, 5, (2.6, 2.7))
    for spiked in (False, True):
        job, codes = results["scan", spiked]
        for ax, (name, (code, _)) in zip(axes[5 * spiked :], codes.items(), strict=False):
            ax.imshow(job.shown(code), cmap="gray", vmin=0, vmax=1)
            ax.set_title(f"{name.strip('`')}, {'spiked' if spiked else 'clean'}", size="medium")
            ax.axis("off")
    run.save(figure, "scan")

    figure, axes = panels(6, 1, (10, 1.2))
    job, codes = results["echoes", True]
    curves = {"measured": job.measured} | {k.strip("`"): job.shown(x[0]) for k, x in codes.items()}
    for ax, (name, curve) in zip(axes, curves.items(), strict=True):
        ax.plot(job.truth[:1000], color="0.75", linewidth=3, label="truth")
        ax.plot(curve[:1000], color="C3", linewidth=0.8, label=name)
        ax.set(xlim=(0, 1000), ylim=(-3, 3))
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    axes[-1].set_xlabel("sample")
    run.save(figure, "echoes")


def tables(run: Run) -> dict[str, str]:
    rows = run.read("operators")
    rows["cell"] = [f"{row.snr:.1f} dB, {row.seconds:.1f} s" for row in rows.itertuples()]
    table = rows.pivot_table("cell", ["job", "data"], "method", aggfunc="first", sort=False)
    return {"operators": markdown(table)}


def main(run: Run) -> None:
    sizes = {scan: run.pick(16, 128, 256), echoes: run.pick(300, 20_000, 100_000)}
    jobs = {
        (make.__name__, spiked): make(size, spiked, seed=0)
        for make, size in sizes.items()
        for spiked in (False, True)
    }
    results = {key: (job, solve(job)) for key, job in jobs.items()}
    rows = [
        {"job": name, "data": "spiked" if spiked else "clean", "method": method}
        | {"snr": job.snr(code), "seconds": time}
        for (name, spiked), (job, codes) in results.items()
        for method, (code, time) in codes.items()
    ]
    run.write("operators", rows)
    draw(run, results)
    print(*tables(run).values())


if __name__ == "__main__":
    main(from_command_line(__doc__))
