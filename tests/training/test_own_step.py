"""A user's own training step, optimisers and hooks are the ones that run."""

import copy
import json
from dataclasses import replace
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch

import eegdl
from eegdl import Decoder, EegdlError, EegdlWarning
from eegdl.config.request import load_request
from eegdl.training.workspace import read_checkpoint
from tests.builders import ROOT, as_raw, metrics, probabilities, write_raw
from tests.training import own_networks as own

FILE = ROOT / "tests" / "training" / "own_networks.py"
SHORT = {"training.epochs": 2}


@pytest.fixture(autouse=True)
def seen():
    own.SEEN.clear()
    return own.SEEN


def of_people(trials, *names):
    people = np.repeat(names, len(trials) // len(names))
    sessions = (np.arange(len(trials)) // (len(trials) // len(names) // 2) % 2).astype(str)
    return replace(trials, origin=replace(trials.origin, subject=people, session=sessions))


def trained(decoder):
    return decoder.model_.ensemble.own_networks["network"]


def indices(batches, name):
    return set(torch.cat([getattr(batch, name) for batch in batches]).tolist())


def test_a_batch_says_whose_trials_it_holds(easy, seen):
    decoder = Decoder(own.Watching, settings=SHORT).fit(of_people(easy, "b", "a"))
    assert indices(seen, "subject") == {0, 1} and indices(seen, "session") == {0, 1, 2, 3}
    assert all(torch.equal(batch.session // 2, batch.subject) and batch.unlabelled is None for batch in seen)
    assert [batch.progress for batch in seen] == pytest.approx(np.linspace(0, 1, len(seen)))
    assert [row["one"] for row in decoder.model_.report.history] == [1, 1]


def test_subjects_keep_their_indices_through_a_pool_a_file_and_fine_tuning(easy, seen):
    pool = of_people(eegdl.simulate(48, seed=5), "a", "p", "q")
    settings = SHORT | {"training.pretrain_steps": 2}
    Decoder(f"{own.__name__}:Watching", settings=settings).fit(of_people(easy[:40], "a"), pool=pool).save("m.eegdl")
    assert indices(seen, "subject") == {0, 1, 2, 3} and indices(seen[-2:], "subject") == {3}
    start = eegdl.load("m.eegdl", trust=True)
    seen.clear()
    tuned = Decoder(settings=SHORT | {"training.weight_decay": 0}).fit(of_people(easy[40:], "new", "a"), init=start)
    assert indices(seen, "subject") == {3, 4} and trained(tuned).offsets.num_embeddings == 5
    assert torch.equal(trained(tuned).offsets.weight[:3], trained(start).offsets.weight[:3])


def test_a_lightning_module_keeps_its_step_optimiser_validation_and_hooks(easy, seen):
    settings = {"training.epochs": 9, "training.validation": 0.2, "training.patience": 2, "training.lr": 0.1}
    with pytest.warns(EegdlWarning, match=r"training.lr has no effect: Lit.configure_optimizers"):
        decoder = Decoder(own.Lit, settings=settings).fit(easy[:60])
    history = decoder.model_.report.history
    assert [row["val_loss"] for row in history] == [10, 11, 12] and seen == [("start", n) for n in range(3)]
    assert history[1]["rate"] == history[0]["rate"] / 2 and all(0 <= row["hits"] <= 1 for row in history)
    assert copy.deepcopy(trained(decoder))._trainer is None and "log" not in vars(trained(decoder))
    with pytest.warns(EegdlWarning, match="validation_step is not called"):
        assert Decoder(own.Lit, settings={"training.epochs": 8}).fit(easy[:60]).score(easy[60:]) < 0.3


def test_a_modules_own_modes_hold_and_it_reads_this_epochs_numbers(easy, seen):
    decoder = Decoder(own.WithAStillPart, settings=SHORT | {"training.validation": 0.2}).fit(easy)
    history = decoder.model_.report.history
    assert not trained(decoder).network.norm.running_mean.any() and history[0]["val_loss"] < 100
    assert seen[1::2] == pytest.approx([row["hits"] for row in history])


def test_what_a_step_leaves_out_is_named(easy):
    def step(self, batch, index):
        return self.spatial(batch[0]).square().mean()

    with pytest.warns(EegdlWarning) as caught:
        Decoder(type("Mine", (own.Power,), {"training_step": step}), settings=SHORT).fit(easy, unlabelled=easy)
    told = " ".join(str(warning.message) for warning in caught)
    assert "never reads batch.unlabelled" in told and "has not changed norm.weight" in told


def test_a_module_may_step_its_optimisers_itself(easy):
    assert Decoder(own.Manual, settings={"training.epochs": 15}).fit(easy[:60]).score(easy[60:]) > 0.8


@pytest.mark.parametrize("hook", ["train_dataloader", "optimizer_step", "predict_step", "setup", "training_epoch_end"])
def test_what_would_not_run_is_refused_by_name(easy, hook):
    with pytest.raises(EegdlError, match=f"defines {hook}, which eegdl would never call"):
        Decoder(type("Mine", (own.Manual,), {hook: lambda self, *_: None})).fit(easy)


@pytest.mark.parametrize(
    ("step", "words"),
    [
        (lambda self, batch, index: self(batch.unlabelled), "no --unlabelled trials were given"),
        (lambda self, batch, index: None, "returned no loss"),
        (lambda self, batch, index: self(batch[0]), "must return its loss"),
        (lambda self, batch, index: batch.subjects, r"fails in line \d+ of test_own_step.py: AttributeError"),
    ],
)
def test_a_mistake_in_the_step_is_named(easy, step, words):
    with pytest.raises(EegdlError, match=words):
        Decoder(type("Mine", (own.Power,), {"training_step": step}), settings=SHORT).fit(easy)


def test_a_warning_from_the_step_arrives_once(easy):
    with pytest.warns(UserWarning) as caught:
        Decoder(own.Complaining, settings=SHORT).fit(easy)
    assert sum("a word from my step" in str(warning.message) for warning in caught) == 1


@pytest.mark.parametrize("align", ["online", "none"])
def test_unlabelled_trials_are_prepared_as_the_others(easy, seen, align):
    settings = {"training.epochs": 1, "training.batch_size": 40, "training.augment": 0, "align.mode": align}
    Decoder(own.Watching, settings=settings, sfreq=easy.sfreq).fit(
        easy.data[:40], easy.labels[:40], unlabelled=easy.data[:40]
    )
    ((x, _),), unlabelled = seen, seen[0].unlabelled
    torch.testing.assert_close(x.sort(0).values, unlabelled.sort(0).values, atol=1e-3, rtol=0)


def test_unlabelled_files_need_no_markers_and_hold_no_test_trials(cli, runs, easy):
    words = "train", runs[0], "--test", runs[1], "--model", f"{FILE}:Drawing", "--set", "training.epochs=2"
    for name, index in (("rest", np.s_[60:]), ("leak", np.s_[20:40])):
        write_raw(Path(f"{name}_raw.fif"), as_raw(easy[index]).set_annotations(None))
    for leak in (runs[1], "leak_raw.fif"):
        assert "hold test trials" in cli(*words, "--unlabelled", leak, code=2).err
    assert "transductive" not in cli(*words, "--unlabelled", "rest_raw.fif", runs[2], "--out", "with").out
    cli(*words, "--out", "without")
    assert np.abs(probabilities("with/predictions.csv") - probabilities("without/predictions.csv")).max() > 1e-5
    assert "other trials" in cli(*words, "--unlabelled", runs[2], "--out", "with", "--resume", "--trust", code=2).err
    assert "no effect" in cli("train", runs[0], "--model", "csp-lda", "--unlabelled", "test").err


@pytest.mark.figures
@pytest.mark.parametrize("command", ["train", "evaluate --folds 2 --jobs 2", "tune --trials 2 --folds 2"])
def test_every_score_says_that_it_is_transductive(cli, runs, command):
    flags = "--model", f"{FILE}:Drawing", "--set", "training.epochs=1", "--unlabelled", "test", "--out", "run"
    assert "not valid live" in cli(*command.split(), *runs[:2], *flags).out
    assert metrics("run")["transductive"] and "not valid live" in Path("run/report.html").read_text()


class Stop(lightning.Callback):
    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch == 1:
            raise KeyboardInterrupt


@pytest.mark.parametrize(
    "flags",
    [
        f"--model {FILE}:Drawing --unlabelled test",
        f"--model {FILE}:OnAPlateau",
        f"--model {FILE}:Power --set training.loss={FILE}:Tempered",
    ],
)
def test_a_run_resumes_exactly_and_exports(cli, runs, monkeypatch, flags):
    words = "train", runs[0], "--test", runs[1], *flags.split(), "--set", "training.epochs=3", "--out"
    cli(*words, "whole")
    with monkeypatch.context() as patch:
        patch.setattr("eegdl.training.trainer.Bar", lambda title: Stop())
        cli(*words, "cut", code=130)
    cli(*words, "cut", "--resume", "--trust")
    whole, cut = (read_checkpoint(Path(run, "checkpoints", "last.ckpt"))["state_dict"] for run in ("whole", "cut"))
    assert all(torch.equal(whole[name], cut[name]) for name in whole)
    assert [tensor.item() != 1 for name, tensor in whole.items() if name.endswith("scale")] == [True] * (
        "Plateau" not in flags
    )
    cli("export", "cut", "--trust", "--out", "m.onnx")
    cli("stream", "m.onnx", "--replay", runs[2], "--speed", 0, "--step", 10, "--publish", "")
    if "Drawing" in flags:
        assert "progress" in json.loads(Path("cut/findings.json").read_text())["history"][0]
        assert "progress" in next(Path("whole/logs").rglob("metrics.csv")).read_text()


def test_the_plain_recipe_gives_the_weights_of_a_bare_loop(easy):
    torch.manual_seed(0)
    network = own.Power(easy.shape[1], 2)
    settings = {"training.epochs": 3, "training.recipe": "plain", "align.mode": "none", "seed": 0}
    decoder = Decoder(network, settings=settings).fit(easy[:70])
    x, y = torch.as_tensor(decoder.network_input(easy[:70])), torch.as_tensor(easy[:70].targets)

    optimizer = torch.optim.Adam(network.parameters())
    for epoch in range(3):
        for batch in torch.randperm(70, generator=torch.Generator().manual_seed(epoch)).split(32):
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(network(x[batch]), y[batch]).backward()
            optimizer.step()
    found = decoder.network().state_dict()
    for name, expected in network.state_dict().items():
        if name != "spatial.bias":  # its gradient is only rounding, which Adam scales up
            torch.testing.assert_close(found[name], expected, atol=1e-5, rtol=1e-4)


def test_the_plain_recipe_keeps_the_keys_that_were_given():
    Path("mine.yaml").write_text("training: {lr: 0.5}")
    training = load_request(
        "log-power", Path("mine.yaml"), {"training.augment": 0.2, "training.recipe": "plain"}
    ).config.training
    assert (training.lr, training.augment, training.label_smoothing, training.optimizer.name) == (0.5, 0.2, 0, "adam")


@pytest.mark.parametrize("example", ["adversarial.py:Adversarial", "self_supervised.py:SelfSupervised"])
def test_the_examples_learn(easy, example):
    decoder = Decoder(str(ROOT / "examples" / example), settings={"training.epochs": 30, "training.lr": 0.02})
    assert decoder.fit(of_people(easy[:60], "a", "b", "c"), unlabelled=easy[:20]).score(easy[60:]) >= 0.8
