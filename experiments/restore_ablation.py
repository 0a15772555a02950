"""What each part of `restore` adds, seen by leaving it out."""

from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
import skimage
from scipy import signal

import itl_jax as itl
from experiments.harness import everyday, inputs
from experiments.harness.damage import damage_photograph, psnr
from experiments.harness.reports import markdown
from experiments.harness.runs import Run, from_command_line, grid
from itl_jax.restoration import picture, prediction, series
from itl_jax.restoration.series import detection, gaps, screening, suspects

# An exact copy would swamp a difference.
MOST = 60.0
find_stuck = picture.find_stuck


def nothing(samples: np.ndarray, *_: Any) -> np.ndarray:
    return np.zeros(samples.shape, bool)


def no_accounts(grams: np.ndarray, correlations: np.ndarray, *_: Any) -> suspects.Accounts:
    return suspects.Accounts(
        *(np.zeros((len(correlations), 0, *x)) for x in ([grams.shape[1]], []))
    )


def nothing_stuck(*arguments: Any) -> Any:
    stuck = find_stuck(*arguments)
    return type(stuck)(*map(np.zeros_like, stuck))


def as_it_is(taps: Any, costs: suspects.Costs, errors: Any, usual: Any, _: Any) -> np.ndarray:
    return costs.of_innovations(errors, usual)[0]


# The module that each variant changes, and the names that it replaces there.
SERIES = {
    "scattered bad samples": (suspects, {"_scattered": no_accounts}),
    "jumps": (suspects, {"_cost_as_signal": as_it_is}),
    "learned sizes": (detection, {"_learned_surcharges": lambda _: 0 * suspects.LOG_SIZES}),
    "onsets": (screening, {"_ONSET": np.inf}),
    "a short filter first": (detection, {"_FIRST_ORDER": 256}),
    "the noise floor": (detection, {"_NOISE_FLOOR": 0.0}),
    "lines": (series, {"lines": nothing}),
    "skewed noise": (series, {"long_tail": nothing}),
    "several frame lengths": (gaps, {"_FRAMES": (1024,)}),
    "bridging long gaps": (series, {"_SHORT_GAP": np.inf}),
}
PICTURES = {
    "stuck pixels": (picture, {"find_stuck": nothing_stuck}),
    "favouring strong atoms": (prediction, {"_energies": lambda c, _: c.atoms[:, 0] * 0 + 1}),
    "strokes": (picture, {"joined": nothing}),
    "stars": (picture, {"stars": nothing}),
    "mosaics": (picture, {"_is_mosaic": lambda _: False}),
    "Fourier atoms for holes": (picture, {"_WIDE": 99}),
}
# The truth, what `restore` is given, and its keywords.
Job = tuple[np.ndarray, np.ndarray, dict[str, Any]]


def series_jobs(length: int, rng: np.random.Generator) -> dict[str, Job]:
    jobs, time = {}, np.arange(length)
    for name, recording in everyday.recordings().items():
        clean = np.float64(recording[:length])
        level, lost = np.quantile(np.abs(clean), 0.95), time[: len(clean)] % 1500 > 1350
        for damage in ("clicks", "bursts"):
            jobs[f"{name}, {damage}"] = clean, everyday.damage_series(rng, clean, damage)[0], {}
        jobs[f"{name}, clean, width 16"] = clean, clean, {"width": 16}
        jobs[f"{name}, clipped"] = clean, clean.clip(-level, level), {"clipped": (-level, level)}
        jobs[f"{name}, gaps"] = clean, np.where(lost, np.nan, clean), {"detect": False}
    noise, trend = rng.normal(size=length), np.sin(time / 5) + time / 200
    shaking = signal.sosfilt(signal.butter(4, [0.05, 0.5], "band", output="sos"), noise)
    undamaged = {
        "onset": shaking * (1 + 60 * (time % 2000 > 400) * 0.992 ** (time % 2000 - 400.0)),
        "spectrum": noise + 100 * np.exp(-((time % 130.3 - 60) ** 2) / 1.2),
        "steps": np.repeat(5 * noise[:10], length // 10) + 0.03 * noise,
        "sawtooth": time % 37 / 37,
        "waiting times": rng.exponential(size=length),
    }
    jobs["clicks on a trend"] = trend, trend + 3 * (time % 97 == 50), {}
    return jobs | {name: (x, x, {}) for name, x in undamaged.items()}


def picture_jobs(side: int, rng: np.random.Generator) -> dict[str, Job]:
    clean, (y, x) = inputs.photograph("coffee")[130:, 200:][:side, :side], np.indices((side, side))
    kinds = ("30% random-valued", "50% salt and pepper")
    jobs = {kind: (clean, damage_photograph(rng, clean, kind)[0], {}) for kind in kinds}
    jobs["holes"] = clean, clean, {"mask": (y % 40 < 28) | (x % 40 < 28), "detect": False}
    light = 4e3 * np.exp(-((y % 19.3 - 9) ** 2 + (x % 17.7 - 9) ** 2) / 0.8)
    undamaged = {
        "drawing": rng.normal(np.where((x == y) | (y % 31 == 9), 40, 230), 3),
        "star field": 1.0 * rng.poisson(200 + light),
    }
    raw = skimage.data.coffee()[60:, 180:][y, x, y % 2 + x % 2] / 255
    jobs["raw frame"] = raw, damage_photograph(rng, raw, "10% random-valued")[0], {}
    return jobs | {name: (x, x, {}) for name, x in undamaged.items()}


def scores(jobs: dict[str, Job]) -> dict[str, float]:
    """The SNR of each repair in dB."""
    found = {}
    for name, (clean, given, keywords) in jobs.items():
        restored, size = itl.restore(given, **keywords).restored, np.std(clean)
        found[name] = min(psnr(restored / size, clean / size), MOST)
    return found


def measure(kind: str, size: int, parts: int, seed: int) -> list[dict[str, Any]]:
    """For each part, the job that loses most without it."""
    build: Callable[..., dict[str, Job]] = series_jobs if kind == "series" else picture_jobs
    jobs, rows = build(size, np.random.default_rng(seed)), []
    whole = scores(jobs)
    for part, (module, changes) in list((SERIES if kind == "series" else PICTURES).items())[:parts]:
        with mock.patch.dict(vars(module), changes):
            losses = {name: whole[name] - score for name, score in scores(jobs).items()}
        worst = max(losses, key=losses.__getitem__)
        rows.append({"without": part, "job": worst, "loss": losses[worst]})
    return rows


def tables(run: Run) -> dict[str, str]:
    rows = run.read("restore_ablation").set_index(["kind", "without", "job"])
    return {"restore_ablation": markdown(rows[["loss"]], "{:.1f}")}


def main(run: Run) -> None:
    common = {"parts": run.pick(1, 99, 99), "seed": 0}
    cells = grid(kind="series", size=run.pick(2000, 4000, 6000), **common)
    cells += grid(kind="picture", size=run.pick(48, 96, 160), **common)
    run.collect("restore_ablation", measure, cells)
    print(*tables(run).values())


if __name__ == "__main__":
    main(from_command_line(__doc__))
