import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn import metrics as reference

from eegdl.metrics.chance import balanced_chance_level, chance_threshold
from eegdl.metrics.scores import kappa, paired_test, score


@given(st.integers(2, 4), st.integers(20, 200))
def test_scores_are_scikit_learns(n_classes, n):
    rng, targets = np.random.default_rng(n), np.arange(n) % n_classes
    probabilities = rng.dirichlet(np.ones(n_classes), n) + 0.3 * np.eye(n_classes)[targets]
    ours, predicted = vars(score(targets, probabilities, tuple("abcd"[:n_classes]), n)), probabilities.argmax(1)
    assert ours["confusion"] == reference.confusion_matrix(targets, predicted).tolist()
    assert ours["balanced_accuracy"] == pytest.approx(reference.balanced_accuracy_score(targets, predicted))
    assert ours["kappa"] == pytest.approx(reference.cohen_kappa_score(targets, predicted))
    assert ours["roc_auc"] == pytest.approx(reference.roc_auc_score(np.eye(n_classes)[targets], probabilities))
    assert ours["per_class"]["a"]["specificity"] == pytest.approx(reference.recall_score(targets != 0, predicted != 0))
    interval = stats.binomtest(int(np.sum(targets == predicted)), n).proportion_ci(method="wilson")
    assert ours["interval"] == pytest.approx(list(interval), abs=1e-6)


def test_kappas_standard_error_is_its_spread_over_samples():
    cells = np.array([[50, 5, 10], [20, 60, 5], [2, 8, 40]])
    draws = np.random.default_rng(0).multinomial(200, cells.flatten() / 200, 4000).reshape(-1, 3, 3)
    assert kappa(cells, 200)[1] == pytest.approx(np.std([kappa(draw, 200)[0] for draw in draws]), rel=0.04)


def test_chance_thresholds():
    assert (chance_threshold(0.5, 20), chance_threshold(0.5, 100), chance_threshold(0.25, 40)) == (0.7, 0.58, 0.375)


def test_the_threshold_of_balanced_accuracy_is_the_95_percent_quantile_of_guessing():
    n_common, n_rare = 40, 10
    hits_common, hits_rare = np.indices((n_common + 1, n_rare + 1))
    probability = stats.binom.pmf(hits_common, n_common, 0.5) * stats.binom.pmf(hits_rare, n_rare, 0.5)
    balanced_accuracy = (hits_common / n_common + hits_rare / n_rare) / 2

    chance, threshold = balanced_chance_level(np.array([[n_common, n_rare]]), n_common + n_rare)
    assert chance == 0.5
    assert 0.035 < probability[balanced_accuracy > threshold + 1e-9].sum() <= 0.05


def test_paired_tests():
    first, second = np.repeat([True, False, True], [9, 1, 30]), np.repeat([False, True, True], [9, 1, 30])
    assert paired_test(first, second, np.arange(40), "trials")["p"] == pytest.approx(22 / 1024)  # McNemar
    assert paired_test(first, first, np.arange(40), "trials")["p"] == 1
    subject, gain = np.repeat(np.arange(6), 10), np.tile(np.arange(10), 6)
    result = paired_test(gain <= subject, gain < 0, subject, "subjects")
    assert result["p"] == pytest.approx(2 / 64)
    assert result["p_t_test"] == pytest.approx(stats.ttest_rel(np.arange(1, 7) / 10, np.zeros(6)).pvalue)
