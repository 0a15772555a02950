"""Figure 8: recognition under 10 to 40% occlusion at three sparsities, and by p."""

from experiments.harness import recognition
from experiments.harness.runs import Run, from_command_line


def tables(run: Run) -> dict[str, str]:
    return recognition.tables(run, "figure8", "percent")


def main(run: Run) -> None:
    percents, sparsities = run.pick((40, 2), ([20, 40], 10), ([10, 20, 30, 40], [10, 20, 30]))
    recognition.collect(run, "figure8", orders=True, percent=percents, sparsity=sparsities)
    recognition.draw(run, "figure8", "percent", "% occluded")


if __name__ == "__main__":
    main(from_command_line(__doc__))
