"""Where any two options meet, each has its effect and the record says so, or there is a message."""

import warnings
from dataclasses import dataclass, replace
from itertools import combinations, count, product
from pathlib import Path

import numpy as np
import pytest

import eegdl
import eegdl.experiment.resolve
from eegdl import Decoder, EegdlError, EegdlWarning
from eegdl.config.yaml_text import read_yaml
from tests.builders import ROOT, with_pauses, write_raw

OPTIONS = {
    "command": ("train", "evaluate", "tune", "fit"),
    "task": ("cued", "self-paced"),
    "start": ("scratch", "pool", "init"),
    "voter": ("covariance", "classical", "sklearn", "network", "prior"),
    "input": ("files", "trials"),
    "resume": (False, True),
    "jobs": (1, 2),
}
MODELS = {
    "covariance": ("tangent-space", {}),
    "classical": ("csp-lda", {"csp.filters": 2}),
    "sklearn": ("sklearn", {}),
    "network": (f"{ROOT / 'examples' / 'power_net.py'}:PowerNet", {"training.epochs": 1}),
    "prior": ("prior", {}),
}
# Options that do not go together, with what the message says.
REFUSED = [
    ({"task": "self-paced", "input": "trials"}, "continuous recordings"),
    ({"task": "self-paced", "command": "fit"}, "continuous recordings"),
    ({"command": "fit", "input": "files"}, "eegdl.read"),
    ({"command": "evaluate", "start": "init"}, "starts from no model"),
    ({"command": "tune", "start": "init"}, "starts from no model"),
    ({"start": "init", "voter": "classical"}, "cannot be fine-tuned"),
    ({"start": "init", "voter": "sklearn"}, "trust|cannot be fine-tuned"),
]
# Options that a command does not have.
ABSENT = [
    {"command": "fit", "resume": True},
    *({"command": command, "jobs": 2} for command in ("train", "tune", "fit")),
]


@dataclass(frozen=True)
class Case:
    command: str = "train"
    task: str = "cued"
    start: str = "scratch"
    voter: str = "covariance"
    input: str = "files"
    resume: bool = False
    jobs: int = 1

    def __str__(self):
        return "-".join(map(str, vars(self).values()))

    def has(self, options):
        return options.items() <= vars(self).items()

    @property
    def pairs(self):
        return set(combinations(vars(self).items(), 2))


def covering_cases():
    """Few cases that hold every pair of options which any workable case holds."""
    every = [Case(*values) for values in product(*OPTIONS.values())]
    workable = [case for case in every if not any(map(case.has, [*ABSENT, *(options for options, _ in REFUSED)]))]
    missing = set().union(*(case.pairs for case in workable))
    while missing:
        case = max(workable, key=lambda case: len(case.pairs & missing))
        missing -= case.pairs
        yield case


CASES = list(covering_cases())


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pairs")
    for seed, name in enumerate(("sub-1_run-1", "sub-1_run-2", "sub-2_run-1")):
        raw = with_pauses(seed, cues=6)
        raw[:, :] = raw.get_data() + np.random.default_rng(seed).normal(
            0, 2e-5, raw.get_data().shape
        )  # no sure answers
        write_raw(folder / f"{name}_raw.fif", raw)
    return folder


@dataclass
class Outcome:
    """numbers: the test predictions, or the final model's probabilities. record: the stored config."""

    numbers: np.ndarray
    record: dict
    warnings: str
    folder: Path | None

    def equals(self, other):
        return self.numbers.shape == other.numbers.shape and np.allclose(self.numbers, other.numbers, atol=1e-4)


class Runner:
    def __init__(self, home):
        self.files, self.other = sorted(home.glob("sub-1*")), home / "sub-2_run-1_raw.fif"
        self.folders = (Path(f"run{k}") for k in count())

    def decoder(self, case, **more):
        name, settings = MODELS[case.voter]
        settings = settings | more | ({"commands": {}} if case.task == "self-paced" else {})
        if case.voter == "network" and case.start == "pool":
            settings |= {"training.pretrain_steps": 2}
        if case.voter == "classical" and case.start == "pool":
            settings |= {"csp.betas": [0.3]}  # else the data may choose 0
        return Decoder(name, settings=settings)

    def saved_start(self, case):
        if not Path("start").exists():
            eegdl.train(self.other, self.decoder(replace(case, start="scratch")), out="start")
        return "start"

    def call(self, case, folder, decoder, resume):
        read = eegdl.read if case.input == "trials" else lambda files: files
        data, pool = read(self.files), read(self.other) if case.start == "pool" else None
        if case.command == "fit":
            init = eegdl.load(self.saved_start(case), trust=True) if case.start == "init" else None
            return self.decoder(case).fit(data, pool=pool, init=init)
        if decoder is None:
            decoder = self.decoder(case, **{"data.init": self.saved_start(case)} if case.start == "init" else {})
        elif case.input == "files":  # a stored config names its pool
            pool = None
        if case.command == "tune":  # which always goes on by itself
            space = {"align.shrinkage": [0.01, 0.5]}
            return eegdl.tune(data, decoder, pool=pool, trials=2, folds=2, space=space, out=folder)
        if case.command == "evaluate":
            return eegdl.evaluate(data, decoder, pool=pool, protocol="runs", jobs=case.jobs, out=folder, resume=resume)
        return eegdl.train(data, decoder, pool=pool, out=folder, resume=resume)

    def run(self, case, folder=None, decoder=None, resume=False):
        folder = folder or next(self.folders)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", EegdlWarning)
            result = self.call(case, folder, decoder, resume)
        said = " ".join(str(warning.message) for warning in caught if warning.category is EegdlWarning)
        if case.command == "fit":
            numbers = result.predict_proba(eegdl.read(self.other))
            return Outcome(numbers, result.model_.config.model_dump(), said, None)
        assert (result.commands is not None) == (case.task == "self-paced")
        if result.commands:
            numbers = np.array(result.commands["timeline"]["evidence"])
        else:
            numbers = np.loadtxt(folder / "predictions.csv", delimiter=",", skiprows=1, usecols=(5, 6))
        return Outcome(numbers, read_yaml(folder / "config.yaml"), said, folder)


@pytest.fixture
def runner(home, monkeypatch):
    load = eegdl.experiment.resolve.load_model  # the Python commands have no argument for trust
    monkeypatch.setattr("eegdl.experiment.resolve.load_model", lambda path, trust: load(path, True))
    return Runner(home)


def test_every_pair_is_run_refused_or_absent():
    """The pairs that are left can only meet through a third option, as `jobs` needs `evaluate`."""
    every = {pair for values in product(*OPTIONS.values()) for pair in Case(*values).pairs}
    excused = {frozenset(options.items()) for options in [*ABSENT, *(options for options, _ in REFUSED)]}
    left = {pair for pair in every - set().union(*(case.pairs for case in CASES)) if frozenset(pair) not in excused}
    assert left == {(("start", "init"), ("jobs", 2))}


@pytest.mark.parametrize("case", CASES, ids=str)
def test_each_option_has_its_effect_or_a_message(runner, case):
    outcome = runner.run(case)
    record = outcome.record
    assert [voter["kind"] for voter in record["voters"].values()] == [case.voter]
    assert (record["commands"] is not None) == (case.task == "self-paced")

    if case.start != "scratch":
        changed = not outcome.equals(runner.run(replace(case, start="scratch", jobs=1)))
        warned = {"pool": "The pool has no effect", "init": "no weights to pass on"}[case.start] in outcome.warnings
        assert warned == (case.voter == "prior") and not (changed and warned)
        assert changed or warned or "The pool gets no weight" in outcome.warnings
        if changed and outcome.folder:
            in_python = case.start == "pool" and case.input == "trials"
            assert (
                "the pool" in (outcome.folder / "config.yaml").read_text() if in_python else record["data"][case.start]
            )
    else:
        assert "no effect" not in outcome.warnings

    if case.input == "trials" and case.command != "fit":
        assert outcome.equals(runner.run(replace(case, input="files", jobs=1)))
    if case.jobs > 1:
        assert outcome.equals(runner.run(replace(case, jobs=1)))
    if outcome.folder and not case.resume:
        assert outcome.equals(runner.run(replace(case, jobs=1), decoder=Decoder(outcome.folder / "config.yaml")))
    if case.resume:
        (outcome.folder / "metrics.json").unlink()
        assert outcome.equals(runner.run(case, outcome.folder, resume=True))
        other = Decoder(outcome.folder / "config.yaml", settings={"align.mode": "none"})
        with pytest.raises(EegdlError, match="align.mode"):
            runner.run(case, outcome.folder, other, resume=True)


@pytest.mark.parametrize(("options", "message"), REFUSED, ids=str)
def test_options_that_do_not_go_together_are_refused_with_the_reason(runner, options, message):
    given_trials = {"input": "trials"} if options.get("command") == "fit" else {}
    with pytest.raises(EegdlError, match=message):
        runner.run(Case(**given_trials | options))
    assert not Path("run0").exists()


@pytest.mark.parametrize("command", ["train", "tune"])
def test_an_option_that_a_command_lacks_is_refused(cli, home, command):
    assert "--jobs" in cli(command, home, "--jobs", 2, code=2).err
