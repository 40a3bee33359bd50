"""The LSTM and LSTM-CNN baselines of An, Lam and Ling (2023)."""

from torch import Tensor, nn


class RecurrentNet(nn.Module):
    """An LSTM over the rows, optionally behind a convolution that compresses each window.

    Maps (trials, rows, samples) to logits (trials, classes).
    """

    def __init__(self, n_rows: int, n_classes: int, *, hidden: int, convolve: bool, dropout: float) -> None:
        super().__init__()
        self.compress = nn.Sequential()
        if convolve:
            self.compress.extend([nn.Conv1d(n_rows, hidden, 9, padding=4), nn.ReLU(), nn.MaxPool1d(4, ceil_mode=True)])
        self.lstm = nn.LSTM(hidden if convolve else n_rows, hidden, batch_first=True)
        self.classifier = nn.Sequential(nn.Dropout(dropout), nn.Linear(hidden, n_classes))

    def forward(self, x: Tensor) -> Tensor:
        logits: Tensor = self.classifier(self.lstm(self.compress(x).mT)[0].mean(1))
        return logits
