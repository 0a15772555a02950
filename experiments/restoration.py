"""`restore` on whole photographs and recordings, beside the best median filter."""

from functools import partial

import numpy as np
from skimage.restoration import inpaint_biharmonic

import itl_jax as itl
from experiments.harness import everyday, inputs
from experiments.harness.damage import best_median, damage_photograph, psnr
from experiments.harness.reports import markdown, panels
from experiments.harness.runs import Run, from_command_line, grid

PHOTOGRAPHS = ["camera", "chelsea", "coffee", "moon"]
DAMAGES = [
    "10% random-valued",
    "30% random-valued",
    *(f"{percent}% salt and pepper" for percent in (10, 30, 50, 70)),
    "mixed",
    "scratches",
    "text",
    "none",
]
DRAWN = ("scratches", "text")
# Without these, noise and strokes are signal.
KEYWORDS = {"mixed": {"denoise": True}, "scratches": {"width": 2}, "text": {"width": 3}}


def on_photograph(picture: str, damage: str, side: int, seed: int) -> dict[str, float]:
    """PSNR. Scratches and text are also repaired with their mask, by us and by scikit-image."""
    clean = inputs.photograph(picture)[:side, :side]
    damaged, hit = damage_photograph(np.random.default_rng(seed), clean, damage)
    score = partial(psnr, clean=clean)
    restored = itl.restore(damaged, **KEYWORDS.get(damage, {})).restored
    repairs = {"median": best_median(damaged, score), "restore": restored}
    if damage in DRAWN:
        repairs["median, masked"] = best_median(damaged, score, hit)
        repairs["biharmonic, masked"] = inpaint_biharmonic(damaged, hit)
        repairs["restore, masked"] = itl.restore(damaged, mask=~hit).restored
    return {"damaged": score(damaged)} | {name: score(x) for name, x in repairs.items()}


def on_recording(source: str, damage: str, length: int, seed: int) -> dict[str, float]:
    """SNR, of which an exact copy has 100 dB."""
    clean = everyday.recordings()[source][:length]
    damaged, _ = everyday.damage_series(np.random.default_rng(seed), clean, damage)
    size = np.sqrt(np.mean(clean**2))

    def score(estimate: np.ndarray) -> float:
        return psnr(estimate / size, clean / size)

    restored = itl.restore(damaged).restored
    return {"median": score(best_median(damaged, score)), "restore": score(restored)}


def draw(run: Run) -> None:
    clean = inputs.photograph("coffee")[130:, 270:][
        : run.pick(32, 160, 160), : run.pick(32, 160, 160)
    ]
    shown = ["30% random-valued", "70% salt and pepper", "mixed", "text"]
    figure, axes = panels(3, len(shown), (2.4, 2.6))
    for column, damage in enumerate(shown):
        damaged, hit = damage_photograph(np.random.default_rng(0), clean, damage)
        masked = damage in DRAWN
        keywords = {"mask": ~hit} if masked else KEYWORDS.get(damage, {})
        pictures = {
            damage: damaged,
            "median": best_median(damaged, partial(psnr, clean=clean), hit if masked else None),
            "restore": itl.restore(damaged, **keywords).restored,
        }
        for ax, (name, picture) in zip(axes[column :: len(shown)], pictures.items(), strict=True):
            title = name + ", masked" * (masked and name != damage)
            ax.imshow(picture, cmap="gray", vmin=0, vmax=1, interpolation="nearest")
            ax.set_title(f"{title}: {psnr(picture, clean):.1f} dB", fontsize=10)
            ax.set_axis_off()
    run.save(figure, "restoration")


def tables(run: Run) -> dict[str, str]:
    rows = run.read("restored_photographs").drop(columns=["side", "seed"])
    rows["gain"] = rows.restore - rows["median"]
    means = rows.drop(columns="picture").groupby("damage", sort=False).mean()
    means["least gain"] = rows.groupby("damage").gain.min()
    means["restore on camera"] = rows[rows.picture == "camera"].set_index("damage").restore
    masked = [name for name in means if "masked" in name]
    series = run.read("restored_recordings").set_index(["source", "damage"])[["median", "restore"]]
    made = {
        "restored_photographs": means.drop(columns=masked),
        "restored_with_mask": means[masked].dropna(),
        "restored_recordings": series.assign(gain=series.restore - series["median"]),
    }
    return {name: markdown(table, "{:.1f}") for name, table in made.items()}


def main(run: Run) -> None:
    pictures, damages = run.pick((["camera"], ["text"]), *2 * [(PHOTOGRAPHS, DAMAGES)])
    cells = grid(picture=pictures, damage=damages, side=run.pick(32, 128, 1024), seed=0)
    run.collect("restored_photographs", on_photograph, cells)
    sources, length = list(everyday.recordings()), run.pick(512, 20_000, 10**7)
    cells = grid(source=sources, damage=["clicks", "bursts", "none"], length=length, seed=0)
    run.collect("restored_recordings", on_recording, cells[: run.pick(1, None, None)])
    draw(run)
    print(*tables(run).values(), sep="\n\n")


if __name__ == "__main__":
    main(from_command_line(__doc__))
