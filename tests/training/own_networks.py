"""Networks with training code of their own, for tests that name them by file."""

import random
import warnings

import lightning
import numpy as np
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torchmetrics.classification import MulticlassAccuracy

SEEN = []


class Power(nn.Module):
    def __init__(self, n_chans, n_outputs):
        super().__init__()
        self.spatial, self.norm, self.out = nn.Conv1d(n_chans, 4, 1), nn.BatchNorm1d(4), nn.Linear(4, n_outputs)

    def forward(self, x):
        return self.out(self.norm(self.spatial(x).var(-1).log()))


class Watching(Power):
    def __init__(self, n_chans, n_outputs, n_subjects):
        super().__init__(n_chans, n_outputs)
        self.offsets = nn.Embedding(n_subjects, n_outputs)

    def training_step(self, batch, batch_idx):
        SEEN.append(batch)
        x, y = batch
        self.log("one", 1.0)
        return cross_entropy(self(x) + self.offsets(batch.subject), y)


class Drawing(Power):
    """It draws from every generator, and has a parameter that only its step uses."""

    def __init__(self, n_chans, n_outputs):
        super().__init__(n_chans, n_outputs)
        self.scale = nn.Parameter(torch.ones(()))

    def training_step(self, batch, batch_idx):
        x, y = batch
        noise = (random.random() + np.random.rand()) * torch.randn_like(x)
        extra = 0 if batch.unlabelled is None else self(batch.unlabelled).square().mean()
        self.log("progress", batch.progress)
        return cross_entropy(self.scale * self(x + noise), y) + 0.01 * extra


class Lit(lightning.LightningModule):
    def __init__(self, n_chans, n_outputs):
        super().__init__()
        self.save_hyperparameters()
        self.network = Power(n_chans, n_outputs)
        self.hits = MulticlassAccuracy(n_outputs)

    def forward(self, x):
        return self.network(x)

    def training_step(self, batch, batch_idx):
        x, y = batch
        self.hits(self(x), y)
        self.log("hits", self.hits, on_epoch=True)
        return {"loss": cross_entropy(self(x), 1 - y)}

    def validation_step(self, batch, batch_idx):
        self.log("val_loss", 10.0 + self.current_epoch, prog_bar=True)

    def on_train_epoch_start(self):
        SEEN.append(("start", self.current_epoch))

    def on_train_epoch_end(self):
        self.log("rate", self.optimizers().param_groups[0]["lr"])

    def configure_optimizers(self):
        assert self.trainer.estimated_stepping_batches > 0
        optimizer = torch.optim.SGD(self.parameters(), 0.5)
        return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)]


class Manual(lightning.LightningModule):
    def __init__(self, n_chans, n_outputs):
        super().__init__()
        self.automatic_optimization = False
        self.network = Power(n_chans, n_outputs)

    def forward(self, x):
        return self.network(x)

    def training_step(self, batch, batch_idx):
        x, y = batch
        for optimizer in self.optimizers():
            optimizer.zero_grad()
            self.manual_backward(cross_entropy(self(x), y))
            optimizer.step()

    def configure_optimizers(self):
        return [torch.optim.Adam(part.parameters(), 0.03) for part in (self.network.spatial, self.network.out)]


class Complaining(Power):
    def training_step(self, batch, batch_idx):
        warnings.warn("a word from my step", stacklevel=1)
        return cross_entropy(self(batch[0]), batch[1])


class Tempered(nn.Module):
    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.ones(()))

    def forward(self, logits, targets):
        return cross_entropy(self.scale * logits, targets)


class OnAPlateau(Power):
    def training_step(self, batch, batch_idx):
        self.log("stuck", 1.0, on_step=True, on_epoch=True)
        return cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self):
        optimizer = torch.optim.SGD(self.parameters(), np.float64(0.1))
        schedule = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, patience=0)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "monitor": "stuck_epoch"}}


class WithAStillPart(Lit):
    """It keeps its batch norm in eval mode, and reads what it has logged."""

    def on_fit_start(self):
        self.network.norm.eval()

    def validation_step(self, batch, batch_idx):
        return torch.tensor(123.0)

    def on_train_epoch_end(self):
        SEEN.append(float(self.trainer.callback_metrics["hits"]))
