"""Self-supervised pretraining: first learn which two halves are of one trial, without labels, and then the classes.

eegdl train DATA --model examples/self_supervised.py:SelfSupervised --unlabelled OTHER_RECORDINGS
The contrastive loss is that of Chen et al. (2020). With --set voters.network.options.pretraining=0, there is none.
"""

import torch
from torch import nn
from torch.nn.functional import cross_entropy, normalize


class SelfSupervised(nn.Module):
    def __init__(self, n_chans, n_outputs, pretraining=0.5, width=16):
        super().__init__()
        self.pretraining = pretraining  # its share of the steps
        self.temporal = nn.Conv1d(n_chans, 4 * n_chans, 25, groups=n_chans, bias=False)
        self.spatial = nn.Conv1d(4 * n_chans, width, 1, bias=False)
        self.norm = nn.BatchNorm1d(width)
        self.head = nn.Linear(width, n_outputs)
        self.projection = nn.Linear(width, width)

    def features(self, x):
        return self.norm(self.spatial(self.temporal(x)).var(-1).log())

    def forward(self, x):
        return self.head(self.features(x))

    def training_step(self, batch, batch_idx):
        x, y = batch
        if batch.progress >= self.pretraining:
            loss = cross_entropy(self(x), y)
            self.log("class_loss", loss)
            return loss
        trials = x if batch.unlabelled is None else batch.unlabelled
        first, second = (normalize(self.projection(self.features(half))) for half in trials.chunk(2, -1))
        loss = cross_entropy(first @ second.T / 0.2, torch.arange(len(trials), device=x.device))
        self.log("contrastive_loss", loss)
        return loss
