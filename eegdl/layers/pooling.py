"""Pool windows of samples: into their Lagrange polynomials, or through several layers of plain pooling."""

import random
from collections.abc import Sequence

from torch import Tensor, nn

from eegdl.errors import EegdlError, suggestion
from eegdl.functional.interpolation import POOLINGS, lagrange_matrix, windows


class FormulaPooling(nn.Module):
    """Replace each window of samples by the coefficients of the polynomial through them.

    This is Lagrange interpolation at equal steps on [-1, 1]: the coefficients c of the samples y solve V c = y, where V
    is the basis at those steps. The windows do not overlap, and a last partial one is dropped.

    Parameters
    ----------
    window : int
        The samples in a window, which is also the number of coefficients.
    basis : str
        `"chebyshev"` for Chebyshev polynomials. Any other name gives the powers of x, which allow only shorter windows.

    Raises
    ------
    EegdlError
        If the window is too long to be interpolated accurately in float32.

    References
    ----------
    Naebi and Feng (2023). Performance of lip-sync instead of speech imagery, new combination signals, supplement bond
    graph classifier and deep formula detection. doi:10.20944/preprints202308.0528.v1.

    Examples
    --------
    >>> import torch
    >>> from eegdl.layers import FormulaPooling
    >>> line = torch.tensor([1.0, 3.0, 5.0])  # 3 + 2x
    >>> FormulaPooling(window=3)(line)[:2, 0].round().tolist()
    [3.0, 2.0]
    """

    matrix: Tensor

    def __init__(self, window: int = 7, basis: str = "chebyshev") -> None:
        super().__init__()
        self.window = window
        self.register_buffer("matrix", lagrange_matrix(window, basis).float(), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        """Interpolate each window.

        Parameters
        ----------
        x : Tensor, shape (..., n_samples)
            In any unit.

        Returns
        -------
        Tensor, shape (..., window, n_samples // window)
            Each window's coefficients, from the lowest degree up.

        Raises
        ------
        EegdlError
            If `x` is shorter than one window.
        """
        if x.shape[-1] < self.window:
            raise EegdlError(f"A formula window of {self.window} samples is longer than the trial's {x.shape[-1]}.")
        return (windows(x, self.window) @ self.matrix.t()).transpose(-1, -2)


def _draw_poolings(n_layers: int, seed: int) -> list[str]:
    names = list(POOLINGS)
    rng = random.Random(seed)
    return [names[int(rng.random() * len(names))] for _ in range(n_layers)]


class DeepPooling(nn.Module):
    """Several layers of pooling over time, in a row.

    Parameters
    ----------
    sizes : list of int
        Each layer's window, in values.
    function : {"max", "min", "mean", "farthest", "mean-without-max", "random"}
        What stands for a window. `"farthest"` is the value farthest from its mean, and `"random"` draws one of the
        others for each layer.
    seed : int
        For `"random"`.

    Raises
    ------
    EegdlError
        If the function is unknown, or a size is under 2.

    References
    ----------
    Naebi et al. (2021). Dimension reduction using new bond graph algorithm and deep learning pooling on EEG signals
    for BCI. Applied Sciences 11, 8761.

    Examples
    --------
    >>> import torch
    >>> from eegdl.layers import DeepPooling
    >>> DeepPooling([2, 3], "max")(torch.arange(12.0)).tolist()
    [5.0, 11.0]
    """

    def __init__(self, sizes: Sequence[int], function: str = "max", seed: int = 0) -> None:
        super().__init__()
        names = [*POOLINGS, "random"]
        if function not in names:
            raise EegdlError(f"Unknown pooling function '{function}'. {suggestion(function, names)}")
        if any(size < 2 for size in sizes):
            raise EegdlError(f"Pooling windows must hold at least 2 values, found {list(sizes)}.")
        self.sizes = tuple(sizes)
        if function == "random":
            self.functions = _draw_poolings(len(sizes), seed)
        else:
            self.functions = [function] * len(sizes)

    def forward(self, x: Tensor) -> Tensor:
        """Pool the last axis.

        Parameters
        ----------
        x : Tensor, shape (..., n_samples)
            In any unit.

        Returns
        -------
        Tensor, shape (..., n_samples // prod(sizes))
            In the same unit.

        Raises
        ------
        EegdlError
            If `x` is too short for all the layers.
        """
        n_samples = x.shape[-1]
        for depth, (size, function) in enumerate(zip(self.sizes, self.functions, strict=True)):
            if x.shape[-1] < size:
                raise EegdlError(
                    f"Pooling by {list(self.sizes)} is deeper than the trial: its {n_samples} values allow "
                    f"{depth} of these layers. Use fewer or smaller ones, or a longer window."
                )
            x = POOLINGS[function](windows(x, size))
        return x
