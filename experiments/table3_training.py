"""Table 3: recognition under 20% occlusion with 20 to 32 training faces for each person."""

from experiments.harness import recognition
from experiments.harness.methods import footnoted
from experiments.harness.reports import markdown
from experiments.harness.runs import Run, from_command_line

PRINTED = {
    "OMP": (0.7554, 0.7700, 0.7841, 0.7848),
    "GOMP": (0.7798, 0.7999, 0.8218, 0.8137),
    "CoSaMP": (0.7171, 0.7075, 0.7056, 0.7103),
    "CMP": (0.9022, 0.9242, 0.9251, 0.9383),
    "LOMP†": (0.7557, 0.7703, 0.7838, 0.7848),
    "A*OMP†": (0.7805, 0.7859, 0.7921, 0.7978),
    "MMP†": (0.7684, 0.7813, 0.7865, 0.7917),
    "KNS-OMP": (0.9023, 0.9256, 0.9325, 0.9398),
    "INOK-OMP": (0.9064, 0.9287, 0.9397, 0.9452),
}
PER_CLASS = [20, 24, 28, 32]


def tables(run: Run) -> dict[str, str]:
    """The mean and deviation over trials, with the printed figure in brackets."""
    rows = run.read("table3")
    cells = rows.groupby(["method", "per_class"], sort=False).accuracy.agg(["mean", "std"])
    cells["text"] = [
        f"{mean:.3f} ± {std:.3f}"
        + (f" ({PRINTED[method][PER_CLASS.index(count)]:.3f})" if method in PRINTED else "")
        for (method, count), mean, std in cells.itertuples()
    ]
    table = cells.text.unstack().loc[rows.method.unique()]
    counts = rows.groupby("method").agg(n=("seed", "nunique"), faces=("faces", "min"))
    table["trials × fewest faces"] = counts.n.astype(str) + " × " + counts.faces.astype(str)
    return {"table3": footnoted(markdown(table))}


def main(run: Run) -> None:
    counts, seeds = run.pick((20, 0), (20, [0, 1]), (PER_CLASS, list(range(10))))
    recognition.collect(run, "table3", orders=False, per_class=counts, seed=seeds)
    print(*tables(run).values())


if __name__ == "__main__":
    main(from_command_line(__doc__))
