"""What each experiment must find at its tiny size: a result file, and a claim about its rows."""

import numpy as np


def by(rows, key, value):
    return rows.groupby(key)[value].mean()


def tuning_is_no_worse_than_the_papers_setting(rows):
    losses = rows.groupby("way").loss.min()
    return losses.supervised <= losses.paper > losses.grid


def shares_are_found_better_under_their_constraints(rows):
    scores = by(rows[rows.bands == "clean"], "method", "dB")
    return scores["`omp`, `sum_to_one`"] > scores["`omp`"] > 20


def robust_solvers_keep_the_echoes(rows):
    scores = by(rows[rows.job == "echoes"], "method", "snr")
    return set(scores.nlargest(2).index) == {"`nok_lasso`", "`robust_htp`"}


def recognises(rows):
    """Chance is 1 in 38."""
    return rows.accuracy.between(0.25, 1).all()


CLAIMS = {
    "end_to_end": ("end_to_end", lambda rows: rows.error.iloc[2] < 0.8 * rows.error.iloc[0]),
    "restore_ablation": ("restore_ablation", lambda rows: rows.loss.iloc[-1] > 3),
    "learn_parameters": ("learn_parameters", tuning_is_no_worse_than_the_papers_setting),
    "learn_dictionary": ("learn_dictionary", lambda rows: (rows.inok_omp > rows.omp).all()),
    "learned_atoms": (
        "atom_photographs",
        lambda rows: (rows[["cosines", "learned"]] > 30).all(axis=None),
    ),
    "parts": ("parts", lambda rows: rows["`NMF`"].tolist() == [1, 0]),
    "robustness": ("everyday", lambda rows: (rows.robust_omp > rows.oracle - 1).all()),
    "kinds": ("kinds", lambda rows: np.allclose(rows["`robust_omp`"], rows.oracle, atol=0.5)),
    "ablation": ("ablation", lambda rows: (rows["Haar, outliers"] > 30).all()),
    "restoration": ("restored_recordings", lambda rows: (rows.restore > rows["median"] + 10).all()),
    "unmixing": ("unmixing", shares_are_found_better_under_their_constraints),
    "spectral_lines": ("spectral_lines", lambda rows: (rows["`robust_omp`"] > rows["`omp`"]).all()),
    "operators": (
        "operators",
        robust_solvers_keep_the_echoes,
    ),
    "lasso": (
        "lasso_tables",
        lambda rows: rows["`RobustLasso`"].max() < 1.1 * rows["`LassoCV`"][0],
    ),
    "benchmark": ("benchmark", lambda rows: rows.same_support.dropna().tolist() == [1]),
    "accelerator": ("accelerator", lambda rows: list(rows.signals) == [8, 200] * 2),
    "table1_time": (
        "table1",
        lambda rows: (
            rows[["m", "N", "L"]].to_numpy().tolist() == [[200, 400, 10]] and rows.us[0] > 0
        ),
    ),
    # The paper prints 14.7 for OMP under χ² noise.
    "table2_noises": ("table2", lambda rows: abs(rows["mean"][0] - 14.7) < 5),
    "table2_readings": ("table2_readings", lambda rows: (rows["INOK-OMP"] > rows.OMP).all()),
    "figure1_outliers": (
        "figure1",
        lambda rows: rows["right support"][0] == 0 and rows["mean"][0] > 3,
    ),
    "figure2_order": (
        "figure2",
        lambda rows: by(rows, "atoms", "mean").idxmin() == "unit variance",
    ),
    "figures356_one_image": ("figure6", lambda rows: (rows["block found"] > 0.8).all()),
    "figure4_reconstruction": (
        "figure4",
        lambda rows: rows.person.nunique() == 38 and rows.error.median() < 2,
    ),
    "figure7_sizes": ("figure7", recognises),
    "figure8_occlusion": ("figure8", recognises),
    "table3_training": ("table3", recognises),
    "table3_readings": ("table3_readings", recognises),
}
