"""Join the probabilities of several voters into one vote."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn


class SoftVote(nn.Module):
    """Average several voters' probabilities.

    Parameters
    ----------
    weights : list of float, optional
        One for each voter; they are scaled to sum to 1. By default, all are equal.

    Examples
    --------
    >>> import torch
    >>> from eegdl.layers import SoftVote
    >>> SoftVote([3, 1])(torch.tensor([[[1.0, 0.0], [0.0, 1.0]]])).tolist()
    [[0.75, 0.25]]
    """

    weights: Tensor | None

    def __init__(self, weights: Sequence[float] | None = None) -> None:
        super().__init__()
        shares = None
        if weights is not None:
            shares = torch.tensor(weights) / sum(weights)
        self.register_buffer("weights", shares)

    def forward(self, probabilities: Tensor) -> Tensor:
        """Take the weighted mean.

        Parameters
        ----------
        probabilities : Tensor, shape (n_trials, n_voters, n_classes)
            Each voter's.

        Returns
        -------
        Tensor, shape (n_trials, n_classes)
            The vote's probabilities.
        """
        if self.weights is None:
            return probabilities.mean(1)
        return (probabilities * self.weights[:, None]).sum(1)
