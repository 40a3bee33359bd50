"""The LSTM and LSTM-CNN baselines of An, Lam and Ling (2023)."""

from torch import Tensor, nn


class RecurrentNet(nn.Module):
    """An LSTM of 8 x `width` units over the rows. Maps (trials, rows, samples) to logits (trials, classes)."""

    convolve = False

    def __init__(self, n_chans: int, n_outputs: int, *, width: int = 4, dropout: float = 0.5) -> None:
        super().__init__()
        self.compress = nn.Sequential()
        hidden = 8 * width
        if self.convolve:
            self.compress.extend([nn.Conv1d(n_chans, hidden, 9, padding=4), nn.ReLU(), nn.MaxPool1d(4, ceil_mode=True)])
        self.lstm = nn.LSTM(hidden if self.convolve else n_chans, hidden, batch_first=True)
        self.classifier = nn.Sequential(nn.Dropout(dropout), nn.Linear(hidden, n_outputs))

    def forward(self, x: Tensor) -> Tensor:
        logits: Tensor = self.classifier(self.lstm(self.compress(x).mT)[0].mean(1))
        return logits


class ConvolvedRecurrentNet(RecurrentNet):
    """The same behind a convolution that compresses each window."""

    convolve = True
