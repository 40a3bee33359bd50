"""Huge trials, failed electrodes and rare classes in the training data."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import eegdl
from eegdl import Decoder, EegdlError, EegdlWarning
from eegdl.cleaning.cleaned import clean
from eegdl.cleaning.screening import Rules, ScreeningCache
from eegdl.report.changes import spectral_changes
from tests.builders import FAST, QUICK, ROOT, as_raw, metrics, with_origin, write_raw
from tests.cleaning.test_electrodes import spoilt, with_failure


def jolted(trials, index, volts=0.1):
    data = trials.data.copy()
    data[index, :, 100:200] += np.random.default_rng(0).normal(0, volts, (len(index), data.shape[1], 100))
    return replace(trials, data=data)


@pytest.mark.parametrize("model", ["csp-lda", "tangent-space"])
def test_huge_trials_are_counted_and_change_nothing(easy, model):
    huge = [3, 20, 41]
    with pytest.warns(EegdlWarning, match="3 of 60 training trials are many times as large"):
        decoder = Decoder(model).fit(jolted(easy[:60], huge))
    without = Decoder(model).fit(easy[np.delete(np.arange(60), huge)])
    np.testing.assert_allclose(decoder.predict_proba(easy[60:]), without.predict_proba(easy[60:]), atol=1e-3)
    kept = Decoder(model, settings={"cleaning.outlier": None, "cleaning.fill": None}).fit(jolted(easy[:60], huge))
    assert (decoder.model_.info.n_trials, kept.model_.info.n_trials) == (57, 60)


def test_a_cached_screening_serves_only_the_same_samples(easy):
    cache = ScreeningCache()
    rules = Rules((8.0, 30.0), fill=1 / 3, outlier=5.0)
    assert clean(easy, rules, cache).is_kept.all()
    assert np.flatnonzero(~clean(jolted(easy, [3, 20]), rules, cache).is_kept).tolist() == [3, 20]


def test_cleaning_that_would_leave_out_a_whole_class_is_refused(easy):
    labels = easy.labels.copy()
    labels[[3, 20]] = "feet"
    trials = replace(jolted(easy, [3, 20]), labels=labels, classes=())
    with pytest.raises(EegdlError, match="No trial of class feet is left.*many times as large"):
        Decoder("csp-lda").fit(trials)


def test_huge_trials_are_still_tested(easy, quietly):
    result = eegdl.evaluate(jolted(easy, [3, 20, 41]), "csp-lda")
    assert (result.n_trials, result.scores.n_unanswered) == (80, 3) and result.accuracy > 0.9


def test_huge_trials_of_a_pool_are_left_out(easy):
    pool = with_origin(jolted(eegdl.simulate(40, depth=0.7, seed=2), [1, 2]), subject="other")
    with pytest.warns(EegdlWarning, match="2 of 40 pool trials are many times as large"):
        assert Decoder("tangent-space").fit(easy[:40], pool=pool).model_.info.n_trials == 78


@pytest.mark.parametrize("kind", ["railed", "noisy", "nan"])
def test_an_electrode_that_fails_half_way_through_training_is_filled(easy, kind):
    with pytest.warns(EegdlWarning, match=r"in 30 of 60 training trials: C3 is"):
        decoder = Decoder("csp-lda").fit(spoilt(easy[:60], kind, index=np.s_[30:]))
    assert decoder.score(easy[60:]) >= 0.9 and (decoder.failed_electrodes(easy[60:]) == "").all(axis=None)


@pytest.mark.parametrize("kind", ["flat", "noisy", "nan"])
def test_an_electrode_that_never_works_in_training_is_not_used(easy, kind):
    with pytest.warns(EegdlWarning, match=r"Channel Pz \(.*\) hardly ever works"):
        decoder = Decoder("csp-lda").fit(spoilt(easy[:60], kind, ["Pz"]))
    assert decoder.score(easy[60:]) >= 0.9
    assert np.array_equal(decoder.predict_proba(easy[60:]), decoder.predict_proba(spoilt(easy[60:], "noisy", ["Pz"])))


def test_an_electrode_that_one_session_lacks_is_filled_from_the_others(easy):
    trials = with_origin(spoilt(easy[:60], "nan", index=np.s_[40:]), session=np.arange(60) // 20)
    with pytest.warns(EegdlWarning, match=r"in 20 of 60 training trials: C3 is NaN"):
        decoder = Decoder("tangent-space").fit(trials)
    assert decoder.model_.info.electrodes.used.all() and decoder.score(easy[60:]) >= 0.9


def test_a_failure_in_one_class_does_not_give_it_away(quietly):
    trials = eegdl.simulate(80, depth=0, seed=3)
    assert eegdl.evaluate(spoilt(trials, "flat", index=trials.targets == 0), "tangent-space").accuracy < 0.68


def test_further_trials_are_filled_too(easy):
    decoder = Decoder("tangent-space").fit(easy[:40])
    with pytest.warns(EegdlWarning, match="in 20 of 20 further trials: C3 is NaN"):
        decoder.partial_fit(spoilt(easy[40:60], "nan"))
    assert decoder.model_.info.n_later == 20 and decoder.score(easy[60:]) >= 0.9


def test_huge_further_trials_are_left_out(easy):
    decoder, later = Decoder("tangent-space").fit(easy[:40]), easy[40:60]
    later = replace(later, data=later.data * np.where(np.arange(20) % 9 == 1, 8, 1)[:, None, None].astype("f4"))
    with pytest.warns(EegdlWarning, match=r"of \d+ further trials are many times as large"):
        decoder.partial_fit(later[:18]).partial_fit(later[18]).partial_fit(later[19])
    assert decoder.model_.info.n_later == 17


def test_huge_trials_are_found_in_most_of_a_rare_class(imbalanced):
    train, _ = imbalanced
    with pytest.warns(EegdlWarning, match=r"6 of \d+ training trials are many times as large"):
        Decoder("csp-lda").fit(jolted(train, np.flatnonzero(train.targets == 1)[:6]))


def test_a_model_of_the_last_release_is_fine_tuned_with_cleaning(quietly):
    home = ROOT / "tests" / "fixtures" / "format-2" / "runs"
    start = next(d for d in map(eegdl.load, sorted(home.rglob("*.eegdl"))) if d.model_.config.model == "default")
    trials = eegdl.read(home / "train_raw.fif")
    tuned = Decoder(settings=QUICK).fit(spoilt(trials, "nan", index=np.s_[4:]), init=start).model_
    assert tuned.info.fills and tuned.config.removed_sway == 0.5 and start.model_.config.removed_sway is None


@pytest.fixture(scope="module")
def imbalanced():
    """90 and 10 trials to train on, and as many of each class to test on."""
    trials = eegdl.simulate(380, depth=0.45, seed=4)
    first, second = (np.flatnonzero(trials.targets[:180] == k) for k in (0, 1))
    return trials[np.sort(np.r_[first[:90], second[::9]])], trials[180:]


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        ("tangent-space", {}),
        ("log-power", {"training.steps": 60}),
        ("scs-cnn", {"training.steps": 60, "voters.network.copies": 1}),
        ("csp-lda", {}),
        ("sklearn", {}),
        *(("csp-lda", {"voters.classical.classifier": name}) for name in ("svm", "knn", "forest")),
    ],
)
def test_every_voter_learns_a_rare_class(imbalanced, model, settings):
    train, test = imbalanced
    predicted = Decoder(model, settings=settings).fit(train).predict(test)
    recalls = [np.mean(predicted[test.labels == name] == name) for name in test.classes]
    assert recalls[1] > 0.5 and np.mean(recalls) > 0.7


def test_the_default_keeps_up_with_csp_lda_on_a_rare_class(imbalanced):
    train, test = imbalanced
    assert Decoder().fit(train).score(test) > Decoder("csp-lda").fit(train).score(test) - 0.05


@pytest.mark.parametrize("model", ["tangent-space", "csp-lda", "sklearn"])
def test_class_weights_reach_the_voters_that_are_no_networks(model):
    trials = eegdl.simulate(120, depth=0.15, seed=2)

    def share_of_left(weights):
        decoder = Decoder(model, settings={"training.class_weights": weights}).fit(trials[:80])
        return np.mean(decoder.predict(trials[80:]) == "left")

    assert share_of_left({"right": 20}) < share_of_left(None) < share_of_left({"left": 20})
    with pytest.raises(EegdlError, match="class_weights names up"):
        share_of_left({"up": 2})


def test_classes_of_about_one_size_are_not_weighed(easy):
    trials = easy[:57]
    weighed, plain = (Decoder(settings=QUICK | {"training.class_weights": way}).fit(trials) for way in ("auto", None))
    assert np.array_equal(weighed.predict_proba(easy[60:]), plain.predict_proba(easy[60:]))


def test_the_reports_curves_and_maps_survive_jolts(easy):
    calm, dirty = (spectral_changes(trials)["classes"]["left"] for trials in (easy, jolted(easy, [3, 20, 41, 42])))
    assert np.abs(np.subtract(calm["erd"], dirty["erd"])).max() < 25 and np.min(calm["erd"]) < -40
    assert np.abs(np.subtract(calm["ersp"], dirty["ersp"])).max() < 2


@pytest.mark.figures
def test_the_report_shows_each_electrode_and_the_trials_that_were_touched(cli, easy):
    write_raw(Path("<b>_raw.fif"), as_raw(jolted(easy[:60], [7])))
    write_raw(Path("later_raw.fif"), with_failure(as_raw(easy[60:]), "C4", "noisy", start=75))
    cli("train", "<b>_raw.fif", "--test", "later_raw.fif", *FAST, "--out", "run")
    quality = json.loads(Path("run/findings.json").read_text())["signal_quality"]
    assert [part["outcomes"] for part in quality["counts"]] == [{"left out as huge": 1}, {"filled in": 5}]
    assert [row["trial"] for row in quality["trials"]] == [7, 15, 16, 17, 18, 19]
    assert min(quality["decibels"][easy.channels.index("C4")][75:]) > 15
    page = Path("run/report.html").read_text()
    assert 'alt="Electrodes over time"' in page and "channel C4 is noisy" in page and "<b>_raw" not in page
    assert not any("could not be drawn" in warning for warning in metrics("run")["warnings"])


@pytest.mark.filterwarnings("ignore::eegdl.EegdlWarning")
def test_trials_in_which_every_electrode_is_railed_are_no_copies_of_each_other(easy):
    data = easy.data.copy()
    data[[4, 5, 70]] = 0.1875
    trials = replace(easy, data=data)
    for result in (eegdl.train(trials, "tangent-space"), eegdl.train(trials[:60], "tangent-space", test=trials[60:])):
        assert result.scores.n_unanswered == 1 and result.accuracy >= 0.85
