"""A domain-adversarial network (Ganin et al. 2016): it learns features from which the person cannot be told.

eegdl evaluate DATA --protocol subjects --model examples/adversarial.py:Adversarial
With --set voters.network.options.strength=0, it is the same network without the adversary.
"""

from torch import nn
from torch.nn.functional import cross_entropy


class Adversarial(nn.Module):
    def __init__(self, n_chans, n_outputs, n_subjects, strength=0.1, width=16):
        super().__init__()
        self.strength = strength
        self.temporal = nn.Conv1d(n_chans, 4 * n_chans, 25, groups=n_chans, bias=False)
        self.spatial = nn.Conv1d(4 * n_chans, width, 1, bias=False)
        self.norm = nn.BatchNorm1d(width)
        self.head = nn.Linear(width, n_outputs)
        self.adversary = nn.Sequential(nn.Linear(width, 32), nn.ReLU(), nn.Linear(32, n_subjects))

    def features(self, x):
        return self.norm(self.spatial(self.temporal(x)).var(-1).log())

    def forward(self, x):
        return self.head(self.features(x))

    def training_step(self, batch, batch_idx):
        x, y = batch
        features = self.features(x)
        weight = self.strength * batch.progress
        with_reversed_gradient = (1 + weight) * features.detach() - weight * features
        class_loss = cross_entropy(self.head(features), y)
        subject_loss = cross_entropy(self.adversary(with_reversed_gradient), batch.subject)
        self.log_dict({"class_loss": class_loss, "subject_loss": subject_loss})
        return class_loss + subject_loss
