"""`methods.md` says what ran, and `references.bib` holds what it cites."""

import html
import re
from pathlib import Path

import pytest
from markdown_it import MarkdownIt

import eegdl
from eegdl import Decoder, simulate
from eegdl.config.catalog import OPEN, load_config, model_names
from eegdl.data.trials import concatenate
from eegdl.experiment.methods import citations
from eegdl.experiment.methods.voters import describe_voters
from eegdl.voters.inputs import InputSpec
from tests.builders import QUICK, ROOT, with_origin, with_pauses, write_raw

pytestmark = pytest.mark.filterwarnings("ignore")
OF_EVERY_SCORE = {"eegdl", "cohen1960", "wilson1927"}
ALIGNMENT = {"he2020", "zanini2018"}
OWN_STEP = """
import torch
class Net(torch.nn.Module):
    def __init__(self, n_chans, n_outputs):
        super().__init__()
        self.head = torch.nn.Linear(n_chans, n_outputs)
    def forward(self, x):
        return self.head(x.var(-1))
    def training_step(self, batch, batch_idx):
        x, y = batch
        return torch.nn.functional.cross_entropy(self(x), y) + 0 * self(batch.unlabelled).sum()
"""


@pytest.fixture(autouse=True)
def _no_report(monkeypatch):
    monkeypatch.setattr("eegdl.experiment.results.ResultWriter._write_report", lambda *_: None)
    monkeypatch.setattr("eegdl.experiment.results.start_in_background", lambda *_: None)


def written(folder="run"):
    """Return the text and the keys of its BibTeX file, having checked that those are the ones that it cites."""
    text, references = Path(folder, "methods.md").read_text(encoding="utf-8").split("## References")
    digest, text = text.split("\n\n", 1)
    assert digest.startswith("<!-- Written by eegdl")
    keys = set(re.findall(r"^@\w+\{(\w+),", Path(folder, "references.bib").read_text(encoding="utf-8"), re.MULTILINE))
    assert keys == set(re.findall(r"^- `(\w+)`", references, re.MULTILINE))
    assert keys == {key for key in citations.entries() if citations.with_authors_and_years(f"@{key}") in text}
    return text, keys


def people(count, n_trials=16):
    return concatenate([with_origin(simulate(n_trials, seed=k), subject=f"p{k}") for k in range(count)])


def test_the_default_names_its_active_voters_and_their_real_epochs(easy):
    result = eegdl.train(easy[:40], Decoder(settings=QUICK | {"seed": 7}), test=easy[60:], out="run")
    text, keys = written()
    assert "training data were 40 trials (left: 20, right: 20)" in text and "test data were 20 trials" in text
    assert "0 to 3 s" in text and "11 channels" in text and "at 125 Hz" in text and "seed was 7" in text
    assert "of 4 classifiers" in text and text.count("SCS-CNN") == 1  # the one for a pool is idle
    assert f"trained for {len(result.fitted.report.history)} epochs" in text
    assert f"eegdl {eegdl.__version__}" in text and "pool" not in text and "final model" not in text
    assert len(text.strip().split("\n\n")) == 2  # the heading, and one paragraph
    csp = {"koles1990", "blankertz2008", "ang2008", "lu2010", "an2023"}
    assert keys == OF_EVERY_SCORE | ALIGNMENT | csp | {"barachant2012", "lemm2005", "carrara2023", "lotte2015"}


def test_what_is_switched_off_is_not_cited(easy):
    settings = {"align.mode": "none", "cleaning.fill": None, "cleaning.outlier": None, "training.augment": 0}
    settings |= {"voters.network.spatial": "none", "training.epochs": 2, "training.loss": "focal"}
    eegdl.train(easy, Decoder("log-power", settings=settings), out="run")
    text, keys = written()
    assert keys == OF_EVERY_SCORE
    assert "not aligned" in text and "filled in" not in text and "The loss was the focal loss." in text
    assert "The last run (20 trials) served to test a model that was trained on the other 60." in text


def test_a_comparison_keeps_each_models_own_apart_and_its_name_as_text():
    name = "*a*|<b>\n# [@holm1979](x)"
    trials = people(2)
    trials = eegdl.Trials.from_array(
        trials.data, [f"_{label}_ @ang2008" for label in trials.labels], sfreq=125, subject=trials.origin.subject
    )
    eegdl.evaluate(trials, {name: "tangent-space", "other": "csp-lda"}, folds=2, repeats=2, out="run")
    text, keys = written()
    _, shared, first, second, scoring = text.strip().split("\n\n")
    assert "2 participants" in shared and "Euclidean alignment" in shared
    assert "tangent space" in first and "spatial patterns" not in first and "spatial patterns" in second
    assert "2 folds" in scoring and "repeated 2 times" in scoring and "sign-flip test over 32 trials" in scoring
    assert not {"holm1979", "ang2008"} & keys
    page = MarkdownIt().render(text)
    assert set(re.findall(r"<(\w+)", page)) == {"h1", "p", "strong"}
    assert name.replace("\n", " ") in html.unescape(page) and "_left_ @ang2008: 16" in html.unescape(page)


def test_a_pool_is_named_only_for_the_models_that_learn_from_it():
    trials = people(3)
    network = Decoder("log-power", settings={"training.steps": 5, "training.pretrain_steps": 6})
    models = {"network": network, "patterns": "csp-lda", "prior": "prior"}
    eegdl.evaluate(trials[:16], models, pool=trials, folds=2, out="run")
    text, keys = written()
    _, shared, network, patterns, prior, scoring = text.strip().split("\n\n")
    assert "48 trials of 3 participants" in network and "without the participants whom it was tested on" in network
    assert "pretrained on the pool for about 6 epochs and fine-tuned for 5 epochs" in network
    assert "0.01 and then 0.003" in network and "the pool's covariances" not in network
    assert "the pool's covariances" in patterns and "pool" not in prior + shared
    assert "3 pairs" in scoring and "holm1979" in keys


def test_named_sessions_seeds_and_a_varied_setting():
    trials = people(2, n_trials=24)
    trials = with_origin(trials, session=(trials.origin.trial // 12 + 1).astype(str))
    decoder = Decoder("tangent-space", settings={"seed": 4})
    eegdl.evaluate(trials, decoder, test_sessions=[1], seeds=2, vary={"align.mode": ["none", "online"]}, out="run")
    _, shared, unaligned, aligned, scoring = written()[0].strip().split("\n\n")
    assert "2 sessions each" in shared and "seeds were 4 to 5" in shared and "tangent space" in shared
    assert "He and Wu" in aligned and "He and Wu" not in shared + unaligned
    assert "each of 2 participants, a model was tested on session 1," in scoring
    assert "means over them" in scoring and "Student's t" in scoring


def test_a_calibration_curve_names_its_points_and_what_stands_at_zero():
    trials = people(2, n_trials=24)
    no_pool = Decoder("csp-lda", settings={"csp.betas": [0]})
    eegdl.evaluate(trials[:24], {"a": "tangent-space", "b": no_pool}, shots=[0, 3, 5], pool=trials[24:], out="run")
    text, _ = written()
    assert "on the first 3 and 5 trials of each class" in text and "Student" not in text
    assert "for a is that of the model that was fitted to the pool alone" in text
    assert "for b is that of a fixed rule" in text


def test_another_data_set_is_described_on_the_shared_channels(easy):
    eegdl.evaluate(easy[:20], "tangent-space", test=simulate(12, seed=5).pick(["C3", "C4"]), out="run")
    text, _ = written()
    assert "test data were 12 trials" in text and "2 channels (C3 and C4)" in text


def test_fine_tuning_describes_the_saved_model_and_not_the_one_asked_for(cli, runs):
    cli("train", *runs[:2], "--model", "tangent-space", "--out", "first")
    cli("train", *runs[2:], "--init", "first", "--out", "run")
    text, keys = written()
    assert "fine-tuned a saved model (tangent-space), which had learnt from 40 trials" in text
    assert keys == OF_EVERY_SCORE | ALIGNMENT | {"barachant2012"}


def test_a_users_network_is_named_without_its_folder_or_what_it_overrides(easy, tmp_path):
    Path("mine.py").write_text(OWN_STEP)
    eegdl.train(easy[:40], Decoder("mine.py:Net", settings={"training.epochs": 1}), unlabelled="test", out="run")
    text, _ = written()
    assert "the network mine.py:Net" in text and tmp_path.name not in text.replace("\\", "")
    assert "its own training step" in text and "label smoothing" not in text and "transductive" in text


@pytest.mark.parametrize(("n_kept", "is_searched"), [(1, False), (3, True)])
def test_a_search_for_electrodes_is_cited_only_if_it_ran(easy, n_kept, is_searched):
    settings = {"select.channels": n_kept, "select.members": 4, "select.generations": 3}
    eegdl.train(easy[:20], Decoder("tangent-space", settings=settings), test=easy[20:30], out="run")
    text, keys = written()
    assert f"chose {n_kept} electrode" in text and ("naebi2021" in keys) == is_searched


def test_tuning(easy):
    space = {"voters.covariance.gamma": [0.01, 0.5]}
    eegdl.tune(easy[:40], "tangent-space", trials=3, space=space, sampler="random", folds=2, out="run")
    text, keys = written()
    assert "3 configurations" in text and "random search" in text and "2-fold" in text and "Optuna" in text
    assert "akiba2019" in keys and "naebi2021" not in keys


def test_self_paced():
    files = [write_raw(Path(f"run{k}_raw.fif"), with_pauses(k, cues=6)) for k in range(2)]
    eegdl.train(files[0], "self-paced", test=files[1], out="run")
    text, keys = written()
    assert "1.2 minutes of continuous EEG with 6 cues (left: 3, right: 3)" in text and "1 false command a" in text
    assert "cohen1960" not in keys and "A trial spanned" not in text


def test_a_public_set_gets_its_credit(real):
    eegdl.evaluate(sorted(real.glob("physionet/S002/*.edf")), "tangent-space", protocol="runs", out="run")
    text, keys = written()
    assert {"schalk2004", "goldberger2000"} <= keys
    assert "45 trials" in text and "64 channels at 160 Hz" in text and "3 folds of whole runs" in text


@pytest.mark.parametrize("name", sorted(set(model_names()) - set(OPEN)))
def test_every_model_has_words_and_known_sources(name):
    config = load_config(name)
    spec = InputSpec(config.filterbank.spans, ("C3", "Cz", "C4"), 200, 100.0, ("left", "right"))
    text = citations.with_authors_and_years(describe_voters(config, spec, with_pool=False))
    assert not re.search(r"None|[@{\[]|of the kind", text)


def test_every_entry_is_well_formed_and_is_cited_by_the_code_and_the_manual():
    code = "".join(file.read_text(encoding="utf-8") for file in (ROOT / "eegdl/experiment/methods").glob("*.py"))
    manual = (ROOT / "docs" / "methods.md").read_text(encoding="utf-8")
    entries = citations.entries()
    assert len(entries) == (ROOT / "eegdl" / "references.bib").read_text(encoding="utf-8").count("\n@")
    assert set(re.findall(r"@([a-z]+\d{4})", code)) <= set(entries)
    for key, entry in entries.items():
        assert key in code and entry.count("{") == entry.count("}") and not re.search(r"(?<!\\)[&%#_]", entry)
        assert "{" not in citations.full_reference(key)
        assert key == "eegdl" or re.search(rf"{key[:-4]}[^(|]*\({key[-4:]}\)", manual, re.IGNORECASE), key
