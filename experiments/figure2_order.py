"""Figure 2: INOK-OMP's recovery error against p, under each noise."""

import itl_jax as itl
from experiments.harness import recovery
from experiments.harness.methods import describe
from experiments.harness.reports import markdown, panels
from experiments.harness.runs import Run, from_command_line, grid


def tables(run: Run) -> dict[str, str]:
    rows = run.read("figure2").query("atoms == 'unit norm' and p in (0.5, 1.0, 1.4, 1.7, 2.0)")
    return {
        "figure2": markdown(rows.astype({"p": str}).pivot_table("mean", "p", "noise", sort=False))
    }


def main(run: Run) -> None:
    cells = grid(
        method="INOK-OMP",
        noise=list(itl.datasets.NOISES[: run.pick(1, 6, 6)]),
        atoms=["unit norm", "unit variance"],
        p=run.pick(
            [2.0], [1.0, 1.4, 1.7, 2.0], [0.5, 0.75, 1.0, 1.2, 1.4, 1.55, 1.7, 1.85, 2.0, 2.3]
        ),
        trials=run.pick(2, 20, 100),
        seed=0,
    )
    noises = run.collect("figure2", recovery.measure, describe(cells)).groupby("noise", sort=False)
    figure, axes = panels(2, 3, (4, 2.8), used=len(noises))
    for ax, (noise, rows) in zip(axes, noises, strict=True):
        for atoms, line in rows.groupby("atoms"):
            ax.semilogy(line.p, line["mean"], "o-", markersize=3, label=f"{atoms} atoms")
        ax.set(title=noise, xlabel="p", ylabel="mean recovery error")
    axes[0].legend()
    run.save(figure, "figure2")


if __name__ == "__main__":
    main(from_command_line(__doc__))
