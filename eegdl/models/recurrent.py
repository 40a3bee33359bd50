"""Classify trials with an LSTM, as the LSTM and LSTM-CNN baselines of An, Lam and Ling (2023) do."""

from torch import Tensor, nn


class RecurrentNet(nn.Module):
    """An LSTM of 8 x `width` units over the rows. Maps (trials, rows, samples) to logits (trials, classes)."""

    convolve = False

    def __init__(self, n_chans: int, n_outputs: int, *, width: int = 4, dropout: float = 0.5) -> None:
        super().__init__()
        self.compress = nn.Sequential()
        n_hidden = 8 * width
        n_inputs = n_chans
        if self.convolve:
            self.compress.append(nn.Conv1d(n_chans, n_hidden, kernel_size=9, padding=4))
            self.compress.append(nn.ReLU())
            self.compress.append(nn.MaxPool1d(4, ceil_mode=True))
            n_inputs = n_hidden
        self.lstm = nn.LSTM(n_inputs, n_hidden, batch_first=True)
        self.classifier = nn.Sequential(nn.Dropout(dropout), nn.Linear(n_hidden, n_outputs))

    def forward(self, x: Tensor) -> Tensor:
        states, _ = self.lstm(self.compress(x).mT)  # (trials, steps, units)
        logits: Tensor = self.classifier(states.mean(1))
        return logits


class ConvolvedRecurrentNet(RecurrentNet):
    """The same LSTM, behind a convolution and a pooling that leave a quarter of the steps."""

    convolve = True
