"""A network of your own: eegdl train DATA --model examples/power_net.py:PowerNet"""

from torch import Tensor, nn


class PowerNet(nn.Module):
    def __init__(self, n_chans: int, n_outputs: int, width: int = 16) -> None:
        super().__init__()
        self.spatial = nn.Conv1d(n_chans, width, 1, bias=False)
        self.temporal = nn.Conv1d(width, width, 25, groups=width, bias=False)
        self.head = nn.Sequential(nn.BatchNorm1d(width), nn.Dropout(0.3), nn.Linear(width, n_outputs))

    def forward(self, x: Tensor) -> Tensor:  # (batch, channels, samples) to logits
        power = self.temporal(self.spatial(x)).square().mean(-1)
        return self.head((power + 1e-6).log())
