"""Practice with a self-paced model, and coming back to a folder, on a simulated clock."""

import re
import shutil

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import eegdl
from benchmarks.simulated_time import InstantWorker, SimulatedClock
from eegdl.cli.fitting import practice_command
from eegdl.live import session
from eegdl.live.displays.base import Control, Key, Meter, Screen
from eegdl.live.displays.terminal import draw
from eegdl.live.history import history_lines
from eegdl.live.practice_log import PracticeLog
from eegdl.live.sources.base import Stated
from eegdl.live.trials import LiveScore, LiveTrial
from eegdl.online.commands import Command
from eegdl.online.decision import Decision
from tests.builders import read_csv
from tests.live.test_protocol import Headset, Person

pytestmark = pytest.mark.filterwarnings("ignore::eegdl.EegdlWarning")
CUED = ("--rest", 8, "--cross", 2, "--pause", 3, 4, "--break", 1, "--model", "tangent-space")


class Watcher(Person):
    """Keeps each screen, with its time."""

    def __init__(self, clock, script):
        super().__init__(clock, script)
        self.screens = []

    def show(self, screen):
        super().show(screen)
        self.screens.append(screen)

    @property
    def events(self):
        texts = [screen.control.event for screen in self.screens if screen.control]
        return [text for before, text in zip(["", *texts], texts, strict=False) if text and text != before]


def recorder_on_a_simulated_clock(main, monkeypatch):
    """Return a function that runs `eegdl record` on the simulated person, and returns the display."""
    monkeypatch.setattr("eegdl.live.workers.ProcessWorker", InstantWorker)
    monkeypatch.setattr("eegdl.cli.record_steps.cue_outlet", lambda: None)

    def record(*words, script=lambda _: None, seed=0, **more):
        clock = SimulatedClock()
        person = Watcher(clock, script)

        def open_headset(request, check, classes, has_cues):
            person.headset = Headset(classes, Stated(), clock=clock, seed=seed)
            check(person.headset.layout)
            return person.headset

        monkeypatch.setattr("eegdl.live.sources.opening.SourceRequest.open", open_headset)
        monkeypatch.setattr("eegdl.cli.record_steps._open_display", lambda _: person)
        monkeypatch.setattr("eegdl.cli.record_steps.record", lambda *given: session.record(*given, clock=clock))
        person.printed = main("record", "--source", "demo", "--seed", seed, *words, **more)
        return person

    return record


@pytest.fixture
def record(cli, monkeypatch):
    return recorder_on_a_simulated_clock(cli, monkeypatch)


_first_day = []


@pytest.fixture
def first_day(record, cli, tmp_path_factory):
    """A cued session in `data`, and its self-paced model in `control`. They are made once, and then copied."""
    if not _first_day:
        person = record("--trials", 12, *CUED)
        cli("train", "data", "--self-paced", "--out", "control")
        _first_day.extend([person, shutil.copytree(".", tmp_path_factory.mktemp("first") / "day")])
    shutil.copytree(_first_day[1], ".", dirs_exist_ok=True)
    return _first_day[0]


def test_practice_is_scored_as_it_was_shown_and_as_its_file_replays(record, cli, first_day):
    person = record("--init", "control", "--trials", 6, "--run-trials", 3, "--break", 1, "--out", "practice", seed=1)
    assert person.kinds()[:4] == ["check", "idle", "cue", "idle"] and person.screen.n_beeps == 0
    raw = mne.io.read_raw("practice/sub-simulated_ses-1_run-1_raw.fif", verbose="error")
    idle_seconds = np.diff(raw.annotations.onset) - 5
    assert idle_seconds.min() >= 6 and idle_seconds.max() <= 16.1 and idle_seconds.std() > 1

    rows = read_csv("practice/feedback.csv")
    n_hits = sum(row["label"] == row["predicted"] for row in rows)
    assert len(rows) == 12 and n_hits >= 6
    assert sum(event.startswith("Hit") for event in person.events) == n_hits
    assert sum(event.startswith("False") for event in person.events) == sum(int(r["false_commands"]) for r in rows)
    last = " ".join(person.screen.lines)
    assert f"All runs: {n_hits} of 12 targets hit, with" in last and re.search(
        r"left: \d of 3 hit.*right: \d of 3", last
    )
    assert max(meter.level for screen in person.screens if screen.control for meter in screen.control.meters) > 1

    cli("predict", "control", raw.filenames[0], "--commands", "--out", "commands.csv")
    replayed = [(float(row["time"]), row["command"]) for row in read_csv("commands.csv")]
    for row in rows[:6]:
        answers = [name for time, name in replayed if 0.5 <= time - float(row["onset"]) <= 6]
        assert row["predicted"] == (answers or ["none"])[0]

    assert eegdl.load("practice").model_.info.n_trials > eegdl.load("control").model_.info.n_trials
    assert ("eegdl stream practice" in person.printed.out) == ("Next: steer" in last)
    assert re.findall(r"^Verdict +(.*)", person.printed.out, re.MULTILINE) == [person.screen.lines[-2]]


def test_the_break_fits_the_model_again(record, first_day, monkeypatch):
    from eegdl.live.learner import Learner

    sizes, decode = [], Learner.decode
    n_old = eegdl.load("control").model_.info.n_trials

    def watched(self, *arguments):
        decisions = decode(self, *arguments)
        sizes.append(self._run.model.info.n_trials)
        return decisions

    monkeypatch.setattr(Learner, "decode", watched)
    person = record("--init", "control", "--trials", 2, "--run-trials", 1, "--break", 1, "--pause", 6, 7, seed=2)
    assert "1 earlier run" in person.printed.err and re.search(r"Targets hit: .* session 2", person.screen.lines[-3])
    first, second = dict.fromkeys(sizes)
    assert first == n_old < second < eegdl.load("data").model_.info.n_trials < 2 * n_old


def test_keys_change_the_sensitivity_and_the_kept_model_has_it(record, first_day):
    def pressing(*keys):
        left = list(keys)
        return lambda person: left.pop() if left and person.screen.kind == "idle" else None

    def n_false(person):
        return sum(event.startswith("False") for event in person.events)

    words = "--init", "control", "--trials", 3, "--pause", 6, 7
    bold = record(*words, "--out", "bold", script=pressing(*[Key.MORE] * 9), seed=3)
    calm = record(*words, "--out", "calm", script=pressing(Key.LESS, Key.LESS), seed=3)
    assert n_false(bold) > n_false(calm) and "Sensitivity: up to 0.25 false commands a minute" in calm.events
    assert "no model could be trained" not in bold.printed.err, bold.printed.err
    budgets = [eegdl.load(folder).model_.info.commands.false_per_minute for folder in ("bold", "calm")]
    assert budgets == [8, 0.25]


def test_a_pause_and_a_silence_count_neither_as_idle_time_nor_as_misses(record, first_day):
    def script(person):
        if person.at("cue", 1, 1):
            return Key.PAUSE
        if person.at("paused", 1, 30):
            return Key.GO
        if person.at("cue", 2, 1):
            person.headset.is_silent = True
        if person.at("paused", 2, 20):
            person.headset.is_silent = False

    person = record("--init", "control", "--trials", 2, "--pause", 6, 6, "--out", "practice", script=script, seed=4)
    rows = read_csv("practice/feedback.csv")
    assert ["spoilt" in row["remark"] for row in rows] == [True, True, False, False, False, False]
    assert "of 4 targets" in person.screen.lines[0]
    assert 40 < sum(float(row["idle_seconds"]) for row in rows) < 20 + 7 * 6


def test_flags_that_practice_cannot_use_are_named(record, first_day):
    shutil.copy("data/model.eegdl", "cued.eegdl")
    person = record("--init", "control", "--trials", 1, "--cross", 1, "--pause", 0, 1, "--classes", "left,right,rest")
    assert "--cross has no effect" in person.printed.err and "leaves no idle time" in person.printed.err
    assert "knows left, right" in record("--init", "control", "--classes", "feet", code=2).printed.err
    assert "--false-per-minute must be" in record("--init", "control", "--false-per-minute", 0, code=2).printed.err
    refused = record("--init", "control", "--set", "align.mode=session", "--out", "never", code=2)
    assert "session cannot work" in refused.printed.err and not refused.screens
    assert "Too few targets" in person.screen.lines[-2]
    for words in (["--false-per-minute", 2], ["--init", "cued.eegdl", "--model", "self-paced"]):
        assert "self-paced --init" in record(*words, code=2).printed.err


@given(st.lists(st.tuples(st.integers(4, 399), st.sampled_from(["left", "right"])), max_size=30))
def test_what_is_told_live_adds_up_to_the_score(fired):
    log, commands = PracticeLog(("left", "right"), 4.0, 5.0), dict(fired)
    log.targets += [LiveTrial(label, 1, None, slot) for label, slot in (("left", 80), ("right", 170), ("left", 300))]
    told = []
    for step in range(4, 400):
        command = Command(step / 4, commands[step], 1.0) if step in commands else None
        told.append(log.add(Decision(step / 4 - 1, step / 4, np.full(3, 1 / 3), command=command)))
    scores = PracticeLog.score([log], 1.0)
    counts = [sum(text.startswith(word) for text in told) for word in ("Hit", "Wrong", "False")]
    assert counts == [round(3 * scores["right"]), round(3 * scores["wrong"]), scores["n_false"]]


def test_the_terminal_shows_each_commands_evidence_against_its_threshold():
    from rich.console import Console

    control = Control([Meter("left", 0.5), Meter("ri\x1bght", 9.0)], "Hit: left", "No commands: a blink")
    console = Console(width=80, height=24, no_color=True)
    with console.capture() as captured:
        console.print(draw(Screen("idle", "Relax", control=control), 80, 24, has_keyboard=True))
    text = re.sub(r"\x1b\[[0-9;]*m", "", captured.get())
    assert f"left {'#' * 10}{'.' * 10}|{'.' * 10}" in text and f"ri?ght {'#' * 20}|{'#' * 10}" in text
    assert "Hit: left" in text and "a blink" in text and "Relax" in text


def test_the_first_screen_explains_and_the_last_gives_the_step_of_its_advice(first_day):
    first = " ".join(first_day.screens[0].lines)
    assert "Feel the movement" in first and "Do not picture it" in first and "The bar shows" in first
    *_, advice, step = first_day.screen.lines
    (command,) = re.findall(r"^Next +(.*)", first_day.printed.out, re.MULTILINE)
    again = "--source demo --classes left,right --model tangent-space --out data"
    expected = {
        "More trials will add little": ("train a model that gives commands without cues", "train data --self-paced"),
        "More trials are likely to pay": ("record another session", f"record {again}"),
    }
    words, flags = expected[advice.split(":")[0]]
    assert (step, command) == (f"Next: {words}.", f"eegdl {flags}")


def test_another_day_learns_from_the_earlier_ones_and_shows_their_scores(record, first_day):
    person = record("--trials", 3, *CUED, seed=5)
    assert eegdl.load("data").model_.info.n_trials == 24 + 6 and "1 earlier run" in person.printed.err
    assert re.search(r"correct: \d+% of 24 in session 1\.", " ".join(person.screens[0].lines))
    assert re.search(r"\d+% of 24 in session 1, \d+% of 6 in session 2\.", " ".join(person.screen.lines))
    record("--trials", 3, *CUED, "--today-only", seed=6)
    assert eegdl.load("data").model_.info.n_trials == 6


def test_earlier_sessions_of_another_kind_or_person_are_left_out(record, first_day):
    assert "it has other classes" in record("--trials", 3, *CUED, "--classes", "left,feet", seed=7).printed.err
    assert eegdl.load("data").model_.info.n_trials == 6
    other = record("--trials", 3, *CUED, "--subject", "ben", seed=8)
    assert eegdl.load("data").model_.info.n_trials == 6 and "in session" not in " ".join(other.screen.lines)


def test_a_model_that_cannot_be_fine_tuned_gives_way_to_one_of_all_days(record, cli, first_day):
    cli("train", "data", "--model", "csp-lda", "--out", "old")
    record("--init", "old", "--trials", 3, *CUED, seed=5)
    assert eegdl.load("data").model_.info.n_trials == 24 + 6


def test_a_false_start_is_no_earlier_day_and_the_next_session_is_like_this_one(record):
    words = "--trials", 3, *CUED, "--window", 1, 3
    record(*words, seed=1)
    again = record(*words, seed=2)
    assert "only 6 trial(s)" in again.printed.err and eegdl.load("data").model_.info.n_trials == 6
    assert "--window 1 3 --model tangent-space --out data" in again.printed.out


def test_the_next_step_names_one_persons_files_and_practice_adds_to_them(record, cli, first_day):
    ben = record("--trials", 12, *CUED, "--subject", "ben")
    assert "eegdl train data/sub-ben_ses-1_run-1_raw.fif --self-paced" in ben.printed.out
    assert practice_command(["data/sub-ben_ses-1_run-1_raw.fif"], "m").endswith("SOURCE --subject ben --out data")
    assert practice_command(["data"], "m").endswith("SOURCE")


def test_practice_with_one_command_learns_from_its_files_and_takes_the_targets_length(record, cli, first_day):
    model = "--self-paced", "--model", "tangent-space", "--set", "commands.cue_seconds=4"
    cli("train", "data", *model, "--classes", "left", "--out", "left")
    person = record("--init", "left", "--trials", 3, "--pause", 6, 7, "--imagery", 8, "--set", "seed=1", seed=9)
    assert "1 earlier run" in person.printed.err and "no model could" not in person.printed.err, person.printed.err
    model = eegdl.load("data").model_
    assert model.info.signal.classes == ("idle", "left") and model.config.commands.cue_seconds is None


@pytest.mark.parametrize(
    ("n_earlier", "n_right", "step"), [(0, 16, "RECORD_MORE"), (60, 16, "TRAIN_COMMANDS"), (60, 11, "RECORD_MORE")]
)
def test_the_advice_counts_the_earlier_days(n_earlier, n_right, step):
    hits = np.arange(20) < n_right
    assert LiveScore(hits, 0.2 + 0.6 * hits, 0.5).outlook(2, n_earlier).next_step.name == step


def test_history_leaves_out_what_had_no_feedback_and_keeps_practice_apart():
    def row(session, predicted, remark="", **more):
        return {"file": f"sub-1_ses-{session}_run-1", "label": "a", "predicted": predicted, "remark": remark, **more}

    rows = [row(1, "a"), row(1, "b"), row(1, "none", "no feedback"), row(1, "b", "simulated; spoilt: interrupted")]
    rows += [row(2, "a", "simulated; practice", false_commands="3", idle_seconds="90,0")]
    assert history_lines(rows) == [
        "Cued trials correct: 50% of 2 in session 1.",
        "Targets hit: 100% of 1 in session 2 (2.0 false a minute).",
    ]
