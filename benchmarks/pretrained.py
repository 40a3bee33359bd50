"""Whether pretrained weights help: a small CBraMod is pretrained here on six `graz-2b` people, for the other three."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import torch

import eegdl
from benchmarks.tasks import data_folder
from eegdl.models.braindecode import braindecode_class

MODEL = "braindecode:CBraMod"
PRETRAINING_PEOPLE = range(1, 7)
NEW_PEOPLE = range(7, 10)
N_TRIALS = 40
WAYS = {"Frozen": {"voters.network.pretrained.backbone_lr": 0}, "Fine-tuned": {}}


def read(people, sessions):
    folder = data_folder() / "graz-2b"
    files = [folder / f"sub-0{person}_ses-{session}-epo.fif" for person in people for session in sessions]
    return eegdl.read(files, window=(0.5, 3.5))


def pretrain(random, pretrained):
    """Save a backbone at its random start, and again after it has learnt the six people's labels."""
    torch.manual_seed(0)
    small = {"n_layer": 2, "dim_feedforward": 200, "emb_dim": 32}
    braindecode_class("CBraMod")(n_chans=3, n_times=600, n_outputs=2, **small).save_pretrained(random)
    settings = {"voters.network.pretrained.backbone_lr": 1, "training.epochs": 15}
    decoder = eegdl.Decoder(MODEL, pretrained=random, settings=settings).fit(read(PRETRAINING_PEOPLE, [1, 2, 3, 4]))
    decoder.model_.ensemble.members["network"].backbone.model.save_pretrained(pretrained)


def accuracy(decoder):
    scores = []
    for person in NEW_PEOPLE:
        scores.append(decoder.fit(read([person], [3])[:N_TRIALS]).score(read([person], [4])))
    return f"{100 * np.mean(scores):.1f}"


def main():
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        folders = Path(scratch, "random"), Path(scratch, "pretrained")
        pretrain(*folders)
        print("| Backbone | Random weights | Pretrained |")
        for way, settings in WAYS.items():
            scores = [accuracy(eegdl.Decoder(MODEL, pretrained=folder, settings=settings)) for folder in folders]
            print(f"| {way} | {' | '.join(scores)} |", flush=True)
    print(f"The default model: {accuracy(eegdl.Decoder())}")


if __name__ == "__main__":
    main()
