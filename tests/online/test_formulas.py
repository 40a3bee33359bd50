"""Online alignment and the command rule, against the formulas in the manual."""

from dataclasses import replace

import numpy as np
import pytest

from eegdl.online.alignment import OnlineAlignment, Reference
from eegdl.online.commands import Calibration, Evidence, Trigger

CALIBRATION = Calibration(
    step=0.25,
    smooth=0.6,
    baseline=20,
    refractory=2,
    false_per_minute=1,
    typical=np.zeros(0),
    limits=np.zeros(0),
    start=np.zeros(1),
    spread=2.0,
)


@pytest.mark.parametrize("novelty", [1.0, 0.25])
def test_the_alignment_moves_by_the_share_that_sampling_error_and_classes_do_not_explain(novelty):
    """With R = I and S = g I on two channels, d(R, S)² = 2 log(g)², and the mean that is whitened is g^s I."""
    class_distance = 1.0
    trial_distance = 6.0
    gain = 4.0
    reference = Reference(np.eye(2)[None], np.array([class_distance]), np.array([trial_distance]), shrinkage=0.0)
    covariances = np.tile(gain * np.eye(2), (250, 1, 1, 1))

    whiteners = OnlineAlignment(reference).update(covariances, novelty)

    n_trials = np.minimum(1 + novelty * np.arange(250), 200)
    shares = np.maximum(0, 1 - (class_distance / 2 + trial_distance / n_trials) / (2 * np.log(gain) ** 2))
    assert shares[0] == 0 and shares[-1] > 0.8
    np.testing.assert_allclose(whiteners[:, 0], gain ** (-shares[:, None, None] / 2) * np.eye(2), atol=1e-9)


def test_a_command_raises_the_baseline_by_at_most_half_the_spread_in_each_step():
    evidence = Evidence(CALIBRATION)
    probabilities = np.array([1, np.exp(5)]) / (1 + np.exp(5))  # the log odds are 5
    assert evidence.step(probabilities, is_usable=False) == [0]
    assert evidence.step(probabilities, True) == pytest.approx([0.4 * 5])
    baseline = 1 / 9
    assert evidence.step(probabilities, True) == pytest.approx([0.6 * 0.4 * 5 + 0.4 * (5 - baseline)])


def test_evidence_that_stays_high_fires_once():
    trigger = Trigger(CALIBRATION, thresholds=np.array([3.0]))
    evidence = [0.0, 4.0, 4.0, 2.5, 4.0, 2.3, 4.0]  # it must fall under 3 - 0.3 * 2 before it fires again
    fired = [step for step, value in enumerate(evidence) if trigger.step(10.0, value)[0]]
    assert fired == [1, 6]


def test_the_threshold_follows_the_logarithm_of_the_budget_also_under_the_least_measured_rate():
    calibration = replace(CALIBRATION, thresholds=np.array([3.0, 1.0]), false_rates=np.array([0.5, 8.0]))
    assert calibration.threshold(2.0) == pytest.approx(2.0)
    assert calibration.threshold(0.5 / np.e) == pytest.approx(3.0 + 0.4 * calibration.spread)
