"""Algorithm 3 and the other classification rules."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import itl_jax as itl
from experiments.harness import reference
from tests.cases import (
    BATCH,
    DICTIONARY,
    MASKS,
    MIXED_SIGNALS,
    SIGNAL,
    SIGNALS,
    SPARSITY,
    M,
    N,
    code,
    read_only,
    row,
    solve,
)

N_CLASSES = 8
LABELS = read_only(np.arange(N) % N_CLASSES, np.int32)
each_rule = pytest.mark.parametrize("rule", ["nok", "l2", "weighted"])


def classify(signal, solution, labels=LABELS, **options):
    return np.asarray(itl.classify(DICTIONARY, labels, signal, solution, **options))


def class_residuals(signal, solution, **options):
    return itl.class_residuals(DICTIONARY, LABELS, signal, solution, N_CLASSES, **options)


def expected_residuals(signal, solution, rule, p=1.7):
    """One signal's class residuals, with squared norms for the least-squares rules."""
    coef = np.asarray(solution.coef, float)
    errors = [signal - DICTIONARY @ np.where(k == LABELS, coef, 0) for k in range(N_CLASSES)]
    if rule == "nok":
        sigma = reference.kernel_width(signal - DICTIONARY @ coef)
        return np.array([reference.nok_loss(error, sigma, p) for error in errors])
    return np.square(errors) @ (solution.weights if rule == "weighted" else np.ones(M))


def ambiguous_signals(seed):
    """Noise that belongs to no class, on which the rules disagree."""
    return np.random.default_rng(seed).standard_t(2, SIGNALS.shape).astype(np.float32)


@pytest.mark.parametrize("p", [0.8, 1.7, 2.0])
@pytest.mark.parametrize("seed", range(4))
def test_the_nok_rule_is_algorithm_3(seed, p):
    signals = ambiguous_signals(seed)
    # The rule takes its width from equation 26, not from the solver.
    solution = solve("inok_omp", signals, sigma_scale=3.0)
    expected = [
        reference.nok_classify(DICTIONARY, LABELS, signal.astype(float), support, values, p)
        for signal, support, values in zip(signals, solution.support, solution.values, strict=True)
    ]
    assert_array_equal(classify(signals, solution, rule="nok", p=p), expected)
    residuals = [expected_residuals(b, row(solution, i), "nok", p) for i, b in enumerate(signals)]
    assert_allclose(class_residuals(signals, solution, rule="nok", p=p), residuals, rtol=1e-4)


@each_rule
@pytest.mark.parametrize("seed", range(4))
def test_rules_rank_classes_as_numpy_does(rule, seed):
    signals = ambiguous_signals(seed)
    batch = solve("inok_omp", signals)
    labels = classify(signals, batch, rule=rule)
    residuals = np.asarray(class_residuals(signals, batch, rule=rule))
    assert residuals.shape == (BATCH, N_CLASSES)
    for index, signal in enumerate(signals):
        solution = row(batch, index)
        present = np.unique(LABELS[solution.support])
        ranking = np.argsort(expected_residuals(signal, solution, rule)[present])
        assert_array_equal(np.argsort(residuals[index, present]), ranking)
        assert labels[index] == present[ranking[0]]


def test_the_default_rule_is_weighted():
    signals = np.concatenate([ambiguous_signals(seed) for seed in range(4)]).reshape(4, BATCH, M)
    pairs = [(batch, solve("inok_omp", batch)) for batch in signals]
    default = [classify(*pair) for pair in pairs]
    assert_array_equal(default, [classify(*pair, rule="weighted") for pair in pairs])
    assert not np.array_equal(default, [classify(*pair, rule="l2") for pair in pairs])


def test_weighted_equals_l2_after_least_squares():
    solution = solve("omp", SIGNALS)
    weighted, l2 = (class_residuals(SIGNALS, solution, rule=rule) for rule in ("weighted", "l2"))
    assert_allclose(weighted, l2, rtol=1e-5)


@each_rule
@pytest.mark.slow
def test_a_single_signal_equals_its_row(rule):
    label = classify(SIGNAL, solve("inok_omp"), rule=rule)
    assert label.shape == ()
    assert np.issubdtype(label.dtype, np.integer)
    assert label == classify(SIGNALS, solve("inok_omp", SIGNALS), rule=rule)[0]
    assert class_residuals(SIGNAL, solve("inok_omp"), rule=rule).shape == (N_CLASSES,)


@each_rule
@pytest.mark.parametrize("atom", [0, N - 1])
def test_an_exact_fit_gets_its_class_and_padding_gets_none(rule, atom):
    signal = DICTIONARY[:, atom]
    solution = solve("inok_omp", signal)
    assert classify(signal, solution, rule=rule) == LABELS[atom]
    residuals = np.asarray(class_residuals(signal, solution, rule=rule))
    assert np.isfinite(residuals).all()
    assert residuals.argmin() == LABELS[atom]
    assert_allclose(np.delete(residuals, LABELS[atom]), residuals.max(), rtol=1e-6)


@each_rule
def test_labels_need_not_be_consecutive_or_small(rule):
    names = np.array([2_000_000_000, 5, 0, 77, 1_000_003, 12, 900, 41], np.int32)
    solution = solve("inok_omp", SIGNALS)
    expected = names[classify(SIGNALS, solution, rule=rule)]
    assert_array_equal(classify(SIGNALS, solution, names[LABELS], rule=rule), expected)


@each_rule
def test_a_class_with_no_selected_atom_cannot_win(rule):
    # Two atoms that nearly cancel: either alone is further from the signal than zero is.
    dictionary = np.zeros((M, N), np.float32)
    dictionary[:, 1] = DICTIONARY[:, 0] + 0.1 * DICTIONARY[:, 1]
    dictionary[:, 2] = -DICTIONARY[:, 0] + 0.1 * DICTIONARY[:, 1]
    signal = dictionary @ code({1: 1.0, 2: 1.0}) + 0.1 * SIGNAL
    arguments = dictionary, LABELS, signal, solve("omp", signal, dictionary)
    assert np.argmin(itl.class_residuals(*arguments, N_CLASSES, rule=rule)) not in (1, 2)
    assert int(itl.classify(*arguments, rule=rule)) in (1, 2)


@each_rule
def test_zero_and_invalid_signals_get_minus_one(rule):
    signals = SIGNALS.copy()
    signals[1], signals[3, 0] = 0, np.nan
    expected = classify(SIGNALS, solve("inok_omp", SIGNALS), rule=rule).copy()
    expected[[1, 3]] = -1
    assert_array_equal(classify(signals, solve("inok_omp", signals), rule=rule), expected)


@each_rule
@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_the_size_of_the_signal_does_not_matter(rule, scale):
    signals = ambiguous_signals(0)
    expected = classify(signals, solve("inok_omp", signals), rule=rule)
    scaled = signals * scale
    assert_array_equal(classify(scaled, solve("inok_omp", scaled), rule=rule), expected)


@each_rule
@pytest.mark.slow
def test_the_mask_comes_from_the_solution(rule):
    signals = np.where(MASKS, SIGNALS, np.nan)
    solution = solve("omp", signals, mask=MASKS)
    labels = classify(signals, solution, rule=rule)
    residuals = np.asarray(class_residuals(signals, solution, rule=rule))
    for index, mask in enumerate(MASKS):
        dictionary, signal = DICTIONARY[mask], signals[index, mask]
        deleted = dictionary, LABELS, signal, solve("omp", signal, dictionary)
        assert labels[index] == itl.classify(*deleted, rule=rule)
        expected = itl.class_residuals(*deleted, N_CLASSES, rule=rule)
        assert_allclose(residuals[index], expected, rtol=1e-3)


@each_rule
def test_inside_jit_and_vmap_with_traced_labels(rule):
    def one(labels, signal, solution):
        return itl.classify(DICTIONARY, labels, signal, solution, rule=rule)

    solution = solve("inok_omp", MIXED_SIGNALS)
    labels = jax.jit(jax.vmap(one, (None, 0, 0)))(LABELS, MIXED_SIGNALS, solution)
    assert_array_equal(labels, classify(MIXED_SIGNALS, solution, rule=rule))


@each_rule
@pytest.mark.slow
def test_class_residuals_are_differentiable(x64, rule):
    @jax.jit
    @jax.value_and_grad
    def total(signal):
        solution = itl.omp(DICTIONARY, signal, SPARSITY)
        return class_residuals(signal, solution, rule=rule).sum()

    signal, step = ambiguous_signals(0)[:2].astype(float)
    difference = (total(signal + 1e-6 * step)[0] - total(signal - 1e-6 * step)[0]) / 2e-6
    assert_allclose(total(signal)[1] @ step, difference, rtol=1e-5)
    for degenerate in (0 * signal, DICTIONARY[:, 3].astype(float)):
        assert np.isfinite(total(degenerate)[1]).all()


@pytest.mark.parametrize(
    ("options", "culprit"),
    [
        ({"rule": "nearest"}, "rule"),
        ({"rule": "nok", "p": 0.0}, r"\bp\b"),
        ({"labels": LABELS[:-1]}, "labels"),
        ({"labels": LABELS - 1}, "labels"),
    ],
)
def test_bad_arguments_are_refused(options, culprit):
    with pytest.raises(ValueError, match=culprit):
        classify(SIGNAL, solve("omp"), **options)


def test_fractional_labels_and_another_signals_solution_are_refused():
    with pytest.raises((TypeError, ValueError), match="labels"):
        classify(SIGNAL, solve("omp"), LABELS + 0.5)
    with pytest.raises(ValueError, match="solution"):
        classify(SIGNALS[:2], solve("omp", SIGNALS))
