"""Every table and figure of the paper. Finished cells are kept, so a second run resumes."""

import importlib

from experiments.harness import inputs
from experiments.harness.runs import Run, from_command_line

WITHOUT_FACES = (
    "table1_time",
    "table2_noises",
    "table2_readings",
    "figure1_outliers",
    "figure2_order",
    "figures356_one_image",
)
WITH_FACES = (
    "figure4_reconstruction",
    "figure7_sizes",
    "figure8_occlusion",
    "table3_training",
    "table3_readings",
)


def main(run: Run) -> None:
    for name in WITHOUT_FACES + WITH_FACES * inputs.have_faces():
        importlib.import_module(f"experiments.{name}").main(run)
    print(f"The CSV files and figures are in {run.folder}")
    if not inputs.have_faces():
        print(
            "Figures 4, 5, 7 and 8 and Table 3 need faces. Set "
            f"{inputs.FACES_VARIABLE} to the folder or zip of the cropped Extended Yale B."
        )


if __name__ == "__main__":
    main(from_command_line(__doc__))
