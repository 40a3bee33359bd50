"""Whole recordings of the simulated person, on a simulated clock."""

import errno
import tracemalloc
from collections import Counter
from concurrent.futures import Future
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import eegdl
from benchmarks import feedback as replays
from benchmarks.simulated_time import InstantWorker, SimulatedClock, Unseen, record_at_once
from benchmarks.tasks import swapped
from eegdl import EegdlError, EegdlWarning
from eegdl.live.displays.base import Key
from eegdl.live.fif import GrowingFif
from eegdl.live.learner import Learner
from eegdl.live.plan import ModelPlan, TrialForm
from eegdl.live.protocol import Protocol, Timing, balanced_runs
from eegdl.live.recorder import SameElectrodes
from eegdl.live.sources.base import Layout, Stated
from eegdl.live.sources.demo import DemoSource
from eegdl.live.trials import LiveScore
from tests.builders import QUICK, read_csv

pytestmark = pytest.mark.filterwarnings("ignore::eegdl.EegdlWarning")

BRISK = Timing(rest=8, cross=1, imagery=4, feedback_delay=3, pause=(1, 2), between_runs=5)
PLAN = ModelPlan(settings=QUICK)


class Person(Unseen):
    """script: takes this display at each tick, and may return a key. scenes: each screen's kind, and when it came."""

    def __init__(self, clock, script):
        super().__init__(clock)
        self.script = script
        self.scenes = []
        self.texts = set()

    def show(self, screen):
        if not self.scenes or self.scenes[-1][0] != screen.kind:
            self.scenes.append((screen.kind, self.clock.now()))
        self.texts |= {*screen.lines, *([screen.bar.verdict] if screen.bar else [])}
        self.screen = screen

    def at(self, kind, cue_number, seconds):
        """Whether that screen has just shown for so long."""
        shown_for = self.clock.now() - self.scenes[-1][1]
        return (self.screen.kind, self.screen.cue_number) == (
            kind,
            cue_number,
        ) and 0 <= shown_for - seconds + 1e-6 < 0.04

    def pressed(self):
        return [key] if (key := self.script(self)) else []

    def kinds(self):
        return [kind for kind, _ in self.scenes]


class Headset(DemoSource):
    """Keeps all that it has sent. While `is_silent`, its samples are lost."""

    is_silent = False

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.sent = []

    def pull(self):
        chunk = super().pull()
        if chunk and self.sent is not None:
            self.sent.append(chunk.samples)
        return None if self.is_silent else chunk


def session(
    classes=("left", "right"), trials=3, in_a_run=20, plan=None, script=lambda _: None, timing=BRISK, **options
):
    clock = SimulatedClock()
    runs = balanced_runs(classes, trials, in_a_run, np.random.default_rng(0))
    person = Person(clock, script)
    person.headset = Headset(classes, options.pop("stated", Stated()), clock=clock, seed=0)
    options.pop("prepare", lambda _: None)(person.headset)
    protocol = Protocol(classes, runs, timing, timing.window(None))
    return record_at_once(protocol, person.headset, person, Path("data"), plan, **options), person


def marks(file):
    return Counter(mne.io.read_raw(file, verbose="error").annotations.description.tolist())


@given(st.integers(1, 5), st.integers(1, 70), st.integers(1, 30))
def test_every_run_is_balanced(n_classes, n_trials, most):
    classes = "abcde"[:n_classes]
    runs = balanced_runs(classes, n_trials, most, np.random.default_rng(0))
    assert Counter(name for run in runs for name in run) == dict.fromkeys(classes, n_trials)
    assert all(len({run.count(name) for name in classes}) == 1 and len(run) <= most * n_classes for run in runs)


def test_the_order_of_the_cues_is_random_and_follows_the_seed():
    def runs(seed):
        return balanced_runs(("left", "right"), 40, 20, np.random.default_rng(seed))

    first_run, second_run = runs(0)
    assert first_run != second_run
    assert runs(0) == [first_run, second_run] != runs(1)


def test_the_graz_protocol_keeps_its_times_and_the_file_has_every_sample():
    recorded, person = session(trials=2, in_a_run=1, timing=Timing())
    run = ["rest", *["cross", "cue", "blank"] * 2]
    assert person.kinds() == ["check", *run, "break", *run, "done"]
    lengths = np.diff([time for _, time in person.scenes])
    for kind, (least, most) in {"rest": (20, 20), "cross": (3, 3), "cue": (5, 5), "blank": (1.5, 3.5)}.items():
        of_kind = lengths[np.array(person.kinds()[:-1]) == kind]
        assert least - 0.01 <= of_kind.min() and of_kind.max() <= most + 0.1
    assert person.screen.n_beeps == 4
    assert [file.name for file in sorted(Path("data").iterdir())] == [f"sub-01_ses-1_run-{k}_raw.fif" for k in (1, 2)]
    sent = np.hstack(person.headset.sent)
    cues = [round(125 * time) for kind, time in person.scenes if kind == "cue"]
    with pytest.warns(EegdlWarning, match="it is simulated"):
        trials = eegdl.read("data", window=(-3, 5))
    np.testing.assert_array_equal(trials.data, [sent[:, cue - 375 : cue + 625] for cue in cues])
    assert trials.labels.tolist() == [trial.label for trial in recorded.trials]


class Watched(InstantWorker):
    calls = []  # noqa: RUF012

    def call(self, method, *arguments):
        self.calls.append((method, arguments))
        return super().call(method, *arguments)


@pytest.fixture
def calls(monkeypatch):
    monkeypatch.setattr(Watched, "calls", [])
    return Watched.calls


def test_each_trial_gets_feedback_before_it_is_learnt_from_and_the_break_trains(calls, cli):
    _, person = session(trials=12, in_a_run=6, plan=PLAN, worker=Watched)
    rows, trials = read_csv("data/feedback.csv"), eegdl.read("data")
    assert [row["label"] for row in rows] == trials.labels.tolist()
    np.testing.assert_allclose([float(row["onset"]) for row in rows], trials.origin.onset, atol=1e-3)
    assert all(row["predicted"] == max(("left", "right"), key=lambda name: float(row[f"p_{name}"])) for row in rows)
    assert np.mean([row["predicted"] == row["label"] for row in rows]) > 0.85
    for trial in trials.data:
        methods_called = [
            method
            for method, arguments in calls
            if method in ("predict", "learn") and np.array_equal(arguments[0], trial)
        ]
        assert methods_called[-2:] == ["predict", "learn"] and methods_called.count("learn") == 1
    assert [arguments[0] for method, arguments in calls if method == "train"] == [
        [Path("data/sub-01_ses-1_run-1_raw.fif")]
    ]
    assert [method for method, _ in calls].count("take_over") == 1
    assert {"Correct", "Chance is 50%, and guessing reaches up to 75%: this is better than guessing."} <= person.texts
    assert "Passed over" not in cli("train", "data", "--self-paced", "--model", "tangent-space", "--out", "run").err
    assert "it is simulated" in Path("run/report.html").read_text()


def test_a_breaks_model_catches_up_on_just_the_trials_that_it_has_not_seen(monkeypatch):
    learnt_labels = []
    breaks_model = SimpleNamespace(partial_fit=lambda trial: learnt_labels.extend(trial.labels))
    monkeypatch.setattr("eegdl.live.learner.load", lambda *arguments, **options: breaks_model)
    monkeypatch.setattr("torch.set_num_threads", lambda count: None)
    monkeypatch.setattr(Learner, "_with_model_channels", lambda learner, trials: trials)
    learner = Learner(ModelPlan(init="start.eegdl"))
    eeg = 1e-5 * np.random.default_rng(0).standard_normal((2, 100))
    learner.start(TrialForm(("left", "right"), ["C3", "C4"], 100.0, (0.0, 1.0)), rest=eeg)
    learner.learn(eeg, "left", run=1)
    learner.learn(eeg, "right", run=2)
    learnt_labels.clear()
    learner.take_over(Path("model.eegdl"), last_run=1)
    assert learnt_labels == ["right"]


def test_classes_that_the_prior_does_not_know_get_feedback_after_three_trials_of_each():
    recorded, person = session(("A", "=M"), trials=12, plan=PLAN)
    labels = [trial.label for trial in recorded.trials]
    first = next(k for k in range(24) if min(labels[:k].count(name) for name in ("A", "=M")) == 3)
    rows = read_csv("data/feedback.csv")
    assert [row["predicted"] == "none" for row in rows] == [k < first for k in range(24)]
    assert {row["label"] for row in rows} == {"A", "'=M"}
    assert len(recorded.score.hits) == 24 - first and recorded.score.hits.mean() > 0.7
    assert any("after 3 trials of each class" in text for text in person.texts)


def test_a_start_model_gives_the_feedback_also_without_one_of_its_electrodes():
    session(("left", "right"), trials=10)
    trials = eegdl.read("data")
    eegdl.Decoder("tangent-space").fit(swapped(trials)).save("swapped.eegdl")
    names = [name.replace("Pz", "Oz") for name in trials.channels]
    plan = replace(PLAN, init="swapped.eegdl", fill_missing=True)
    recorded, _ = session(trials=2, in_a_run=1, plan=plan, stated=Stated(names))
    assert recorded.score.hits[:2].tolist() == [False, False]  # the prior would have them right
    assert "Pz is missing" in recorded.trials[0].prediction.remark


@pytest.mark.parametrize("moment", [("cue", 2, 1), ("blank", 2, 0.4), ("cross", 2, 0.4), ("blank", 6, 0.4)])
def test_a_spoilt_trial_is_marked_repeated_and_never_learnt_from(calls, moment):
    recorded, _ = session(plan=PLAN, worker=Watched, script=lambda person: person.at(*moment) and Key.SPOIL)
    spoilt = recorded.trials[moment[1] - 1]
    assert marks(recorded.files[0]) == Counter(left=3, right=3, BAD_spoilt=1) + Counter([spoilt.label])
    trials = eegdl.read("data")
    np.testing.assert_array_equal([arguments[0] for method, arguments in calls if method == "learn"], trials.data)
    assert ["spoilt" in row["remark"] for row in read_csv("data/feedback.csv")] == [
        t is spoilt for t in recorded.trials
    ]
    assert len(recorded.score.hits) == len(trials) == 6


@pytest.mark.parametrize(("moment", "n_spoilt"), [(("cue", 2, 1), 1), (("cross", 2, 0.4), 0), (("rest", 0, 1), 0)])
def test_a_pause_lasts_until_the_key_and_is_marked(moment, n_spoilt):
    def script(person):
        if person.at(*moment) and "paused" not in person.kinds():
            return Key.PAUSE
        return person.at("paused", moment[1], 30) and Key.GO

    recorded, _ = session(script=script)
    notes = mne.io.read_raw(recorded.files[0], verbose="error").annotations
    assert notes.duration[notes.description == "BAD_pause"] == pytest.approx([30], abs=0.1)
    assert marks(recorded.files[0])["BAD_spoilt"] == n_spoilt
    assert Counter(eegdl.read("data").labels.tolist()) == {"left": 3, "right": 3}


def test_stopping_keeps_the_trials_so_far_and_a_further_session_keeps_the_earlier():
    first, person = session(plan=PLAN, script=lambda person: person.at("cue", 4, 1) and Key.STOP)
    assert person.screen.title == "Stopped" and len(eegdl.read("data")) == 3
    content, rows = first.files[0].read_bytes(), read_csv("data/feedback.csv")
    second, _ = session(("right", "feet"), trials=1, plan=PLAN)
    assert second.files == [Path("data/sub-01_ses-2_run-1_raw.fif")] and first.files[0].read_bytes() == content
    later = read_csv("data/feedback.csv")
    assert later[:4] == [row | {"p_feet": ""} for row in rows] and len(later) == 6


def test_a_table_that_is_not_ours_is_never_replaced():
    Path("data").mkdir()
    Path("data/feedback.csv").write_text("name,comment\n")
    with pytest.raises(EegdlError, match="feedback.csv exists"):
        session(plan=PLAN)
    assert Path("data/feedback.csv").read_text() == "name,comment\n"


@pytest.mark.parametrize("seconds", [0.4, 100])
def test_a_trial_with_a_gap_is_repeated_and_a_stall_pauses(seconds):
    ends = []

    def script(person):
        if person.at("cue", 2, 1):
            ends.append(person.clock.now() + seconds)
        person.headset.is_silent = bool(ends) and person.clock.now() < ends[0]

    with pytest.warns(EegdlWarning, match="Signal is missing: .* in gaps"):
        recorded, person = session(script=script)
    assert ("The stream 'demo' has stalled. Waiting for it." in person.texts) == (seconds > 2)
    reason = "interrupted" if seconds > 2 else "a gap in the signal"
    assert [trial.spoilt_by for trial in recorded.trials if trial.spoilt_by] == [reason]
    notes = mne.io.read_raw(recorded.files[0], verbose="error").annotations
    assert notes.duration[notes.description == "BAD_ACQ_SKIP"] == pytest.approx([seconds], abs=0.05)
    trials = eegdl.read("data", window=(0, 1))
    assert Counter(trials.labels.tolist()) == {"left": 3, "right": 3}
    last_cue = round(125 * [time for kind, time in person.scenes if kind == "cue"][-1])
    np.testing.assert_array_equal(trials.data[-1], np.hstack(person.headset.sent)[:, last_cue : last_cue + 125])


@pytest.mark.parametrize(("start", "seconds", "n_gaps"), [(18, 20, 0), (18, 100, 1), (0, 10, 0)])
def test_a_full_disk_pauses_and_a_minute_waits_in_memory(monkeypatch, start, seconds, n_gaps):
    write, now = GrowingFif._write, [0.0]

    def write_unless_full(fif, position, content):
        if start <= now[0] < start + seconds:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(fif, position, content)

    monkeypatch.setattr(GrowingFif, "_write", write_unless_full)
    recorded, person = session(script=lambda person: now.insert(0, person.clock.now()))
    assert any("No space left on device" in text for text in person.texts)
    assert not [kind for kind, time in person.scenes if kind == "cue" and start + 0.5 < time < start + seconds]
    assert marks(recorded.files[0])["BAD_ACQ_SKIP"] == n_gaps
    assert Counter(eegdl.read("data").labels.tolist()) == {"left": 3, "right": 3}


def test_a_file_that_nears_its_limit_is_followed_by_another(monkeypatch):
    monkeypatch.setattr("eegdl.live.run_files._NEARLY_FULL_BYTES", 100_000)
    recorded, _ = session()
    assert len(recorded.files) > 1 and len(eegdl.read("data")) == 6


class NeverDone(InstantWorker):
    def call(self, method, *arguments):
        return Future() if method == "train" else super().call(method, *arguments)


class Dying(InstantWorker):
    def call(self, method, *arguments):
        return super().call("no_such_method" if method == "learn" else method, *arguments)


@pytest.mark.parametrize(("worker", "n_with_feedback"), [(NeverDone, 8), (Dying, 1)])
def test_no_cue_waits_for_a_training_or_for_a_learner_that_has_failed(worker, n_with_feedback):
    _, alone = session(trials=4, in_a_run=2)
    recorded, person = session(trials=4, in_a_run=2, plan=PLAN, worker=worker)
    assert person.kinds() == alone.kinds()
    np.testing.assert_allclose([time for _, time in person.scenes], [time for _, time in alone.scenes], atol=0.2)
    assert len(recorded.score.hits) == n_with_feedback
    assert any("Feedback has failed" in text for text in person.texts) == (worker is Dying)


def test_a_unit_that_is_not_stated_is_found_and_other_channels_are_kept_apart():
    def in_microvolts_with_an_aux_channel(headset):
        headset.layout = headset.layout._replace(channels=[*headset.layout.channels[:-1], "AUX"], scales=[None] * 11)
        pull = headset.pull
        headset.pull = lambda: (chunk := pull()) and chunk._replace(samples=1e6 * chunk.samples)

    with pytest.warns(EegdlWarning, match="taken as µV"):
        recorded, _ = session(prepare=in_microvolts_with_an_aux_channel)
    raw = mne.io.read_raw(recorded.files[0], verbose="error")
    assert raw.get_channel_types() == ["eeg"] * 10 + ["misc"]
    assert 1e-6 < raw.get_data("eeg").std() < np.abs(raw.get_data("eeg")).max() < 1e-4


def test_a_wrong_rate_is_named():
    def claiming_another_rate(headset):
        headset.layout = headset.layout._replace(sfreq=100.0)

    with pytest.warns(EegdlWarning, match="About 125 samples arrive each second, not 100"):
        session(prepare=claiming_another_rate)


def test_one_stall_is_not_taken_for_a_wrong_rate(recwarn):
    def stalling_once(person):
        person.headset.is_silent = 13 < person.clock.now() < 16

    session(script=stalling_once)
    messages = [str(warning.message) for warning in recwarn]
    assert any("Signal is missing" in message for message in messages)
    assert not any("samples arrive each second" in message for message in messages)


def test_a_source_that_comes_back_must_have_the_same_electrodes_and_rate():
    check = SameElectrodes(None, fill_missing=False)
    check(Layout(["C3", "C4"], 125.0, [1.0, 1.0]))
    check(Layout(["C4", "C3"], 125.0, [1.0, 1.0]))
    with pytest.raises(EegdlError, match="C4"):
        check(Layout(["C3", "Cz"], 125.0, [1.0, 1.0]))
    with pytest.raises(EegdlError, match="was 125 Hz, and is now 250 Hz"):
        check(Layout(["C3", "C4"], 250.0, [1.0, 1.0]))


def test_memory_does_not_grow_with_the_signal():
    held = []

    def script(person):
        person.headset.sent = None
        if person.at("cue", 10, 1) or person.at("cue", 30, 1):
            held.append(tracemalloc.get_traced_memory()[0])

    tracemalloc.start()
    try:
        session(trials=15, script=script)
    finally:
        tracemalloc.stop()
    assert held[1] - held[0] < 100_000  # the 20 trials between have 700 kB of signal


@pytest.mark.parametrize(
    ("earlier", "later", "n_trials", "outlook"),
    [
        (0.6, 0.6, 40, "likely to pay: scores mostly rise"),
        (0.6, 0.8, 120, "likely to pay: the score is still rising"),
        (0.8, 0.8, 120, "levelled off"),
        (0.9, 1.0, 40, "high already"),
        (0.5, 0.5, 120, "unlikely to pay"),
    ],
)
def test_whether_more_trials_pay(earlier, later, n_trials, outlook):
    half = np.arange(n_trials // 2) / (n_trials // 2)
    hits = np.r_[half < earlier, half < later]
    assert outlook in LiveScore(hits, 0.2 + 0.6 * hits, 0.5).outlook(2).advice


def test_a_real_person_is_decoded_from_the_first_run_and_better_after_it(real):
    with mne.use_log_level("error"):
        person = list(replays.peterson())[2]
    hits = replays.replay(person._replace(labels=person.labels[:80], trials=person.trials[:80]), Path("data"))
    assert 0.6 < hits[:40].mean() < hits[40:].mean() and hits[40:].mean() >= 0.8


def test_a_dead_amplifier_pauses_and_spoils_its_trial():
    def railing_for_a_while(headset):
        pull = headset.pull

        def railed():
            chunk = pull()
            is_dead = chunk and 18 < chunk.arrived < 45
            return chunk._replace(samples=0 * chunk.samples + 0.1875) if is_dead else chunk

        headset.pull = railed

    recorded, person = session(prepare=railing_for_a_while)
    assert any("Every electrode is flat" in text for text in person.texts)
    trials = eegdl.read("data")
    assert len(trials) == len(recorded.trials) - 1 == 6 and np.ptp(trials.data, axis=-1).max() < 1e-3


def test_a_run_ends_on_a_link_that_spoils_every_trial():
    def losing_samples(person):
        person.headset.is_silent = person.clock.now() % 2 > 1.8

    with pytest.warns(EegdlWarning, match="Run 1 lacks 6 trials"):
        recorded, _ = session(script=losing_samples)
    assert len(recorded.trials) == 12 and not recorded.files_with_trials


def test_a_repeat_is_promised_only_while_the_run_has_one_left():
    lines_after_cue = {}

    def spoiling_every_trial(person):
        number = person.screen.cue_number
        if person.screen.kind == "blank":
            lines_after_cue[number] = person.screen.lines
        return person.at("cue", number, 1) and Key.SPOIL

    recorded, _ = session(trials=1, script=spoiling_every_trial)
    assert len(recorded.trials) == 2 + 5
    promises = [("Spoilt: marked by key. It will be repeated.",)] * 5
    refusals = [("Spoilt: marked by key. This run has no repeats left.",)] * 2
    assert list(lines_after_cue.values()) == promises + refusals


def test_a_self_paced_model_is_not_scored_on_spoilt_cues():
    def spoiling(person):
        return any(person.at("blank", number, 0.4) for number in (2, 20, 22)) and Key.SPOIL

    session(trials=16, in_a_run=8, script=spoiling, timing=replace(BRISK, cross=3, pause=(2, 2)))
    result = eegdl.train("data", eegdl.Decoder("tangent-space", settings={"commands": {}}))
    assert "left 16, right 16" in result.data and result.commands["n_cues"] == 16


def test_sessions_that_spell_their_classes_differently_have_the_same_classes():
    session(("left", "word"), trials=1)
    session(("Left", "WORD"), trials=1)
    assert Counter(eegdl.read("data").labels.tolist()) == {"left": 2, "word": 2}


def test_a_recording_that_runs_beside_another_keeps_its_rows():
    def another_meanwhile(person):
        if person.at("cue", 2, 1):
            session(trials=1, plan=PLAN)

    session(plan=PLAN, script=another_meanwhile)
    assert sorted(Counter(row["file"] for row in read_csv("data/feedback.csv")).values()) == [2, 6]
