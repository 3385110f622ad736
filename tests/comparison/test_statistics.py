"""Seeded simulations of whole tables."""

import numpy as np
import pytest
import scipy.stats

from yb_jax.comparison.report.statistics import Estimate, interval, verdicts

TABLES = 1500


def simulated(truths, seeds, spread, examples, random):
    """Each mixer has its own luck on the test set, which all of its seeds share."""
    estimates = []
    for truth, deviation in np.broadcast(truths, spread):
        scores = random.binomial(examples, truth) / examples + deviation * random.normal(size=seeds)
        errors = np.sqrt(np.abs(scores * (1 - scores)) / examples)
        estimates.append(Estimate.of(scores.tolist(), errors.tolist(), examples))
    return estimates


@pytest.mark.parametrize(
    ("mixers", "seeds", "spread", "examples"),
    [
        (2, 3, 0.02, 10_000),
        (6, 2, 0.02, 10_000),
        (6, 3, 0.001, 500),
        (6, 3, [0.05, *[0.002] * 5], 10_000),
    ],
)
def test_equal_mixers_are_seldom_told_apart(mixers, seeds, spread, examples):
    random = np.random.RandomState(0)
    tables = [simulated([0.45] * mixers, seeds, spread, examples, random) for _ in range(TABLES)]
    assert np.mean(["behind" in verdicts(table) for table in tables]) < 0.06
    low, high = np.array([interval(table[0]) for table in tables]).T
    assert np.mean((low < 0.45) & (high > 0.45)) > 0.94


def test_control_seeds_alone_would_declare_false_winners():
    random = np.random.RandomState(0)
    tables = [simulated([0.45] * 6, 3, 0.001, 500, random) for _ in range(200)]
    blind = [[estimate._replace(test_variance=0) for estimate in table] for table in tables]
    assert np.mean(["behind" in verdicts(table) for table in blind]) > 0.5


@pytest.mark.parametrize("sign", [1, -1])
def test_a_real_gap_is_found(sign):
    random, truths = np.random.RandomState(0), [0.45 + 0.1 * sign, *[0.45] * 5]
    found = [verdicts(simulated(truths, 3, 0.01, 10_000, random), sign) for _ in range(300)]
    assert np.mean([table == ["best", *["behind"] * 5] for table in found]) > 0.9


def test_without_test_noise_the_interval_is_students():
    scores = [0.4, 0.45, 0.47]
    expected = scipy.stats.ttest_1samp(scores, 0).confidence_interval()
    assert interval(Estimate.of(scores, [0] * 3, 10**9)) == pytest.approx(tuple(expected))


def test_one_seed_is_never_ranked():
    lone, low, high = (Estimate.of(s, [0.001], 10**4) for s in ([0.99], [0.5, 0.5], [0.7, 0.7]))
    assert verdicts([lone, low, high]) == ["unranked", "behind", "best"]
    assert verdicts([lone, low]) == ["unranked"] * 2 and interval(lone) is None
