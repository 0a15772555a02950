"""Figure 7: recognition under 20% occlusion at four image sizes and three sparsities, and by p."""

from experiments.harness import recognition
from experiments.harness.runs import Run, from_command_line


def tables(run: Run) -> dict[str, str]:
    return recognition.tables(run, "figure7", "m")


def main(run: Run) -> None:
    heights, sparsities = run.pick((16, 2), ([16, 24], 10), ([24, 32, 48, 96], [10, 20, 30]))
    recognition.collect(run, "figure7", orders=True, height=heights, sparsity=sparsities)
    recognition.draw(run, "figure7", "m", "pixels")


if __name__ == "__main__":
    main(from_command_line(__doc__))
