"""Repeats a model's preprocessing in NumPy, from the filters that its export stores, to get the covariances."""

import math
from functools import cached_property
from typing import Any

import numpy as np

_BLOCK = 16  # outputs of the filter bank in one matrix product


class StoredFilters:
    """The preprocessing up to alignment: a gain, removing nuisances, an average reference if any, and the filter bank.

    The bank's strided convolution is done block by block, as one matrix product.
    """

    def __init__(self, content: dict[str, Any]) -> None:
        """Take the entry "filters" of an export's description."""
        self._gain = content["gain"]
        self._has_average_reference = content["average"]
        self._stride = content["stride"]
        self._nuisance = np.array(content["nuisance"], np.float32)  # (samples, k), with orthonormal columns
        self._kernels = np.array(content["kernels"], np.float32)  # (bands, taps)

    @cached_property
    def _block_matrix(self) -> np.ndarray:
        """The matrix (a block's samples, bands x _BLOCK) that gives a block's outputs in every band."""
        n_bands, n_taps = self._kernels.shape
        block_samples = (_BLOCK - 1) * self._stride + n_taps
        matrix = np.zeros((block_samples, n_bands, _BLOCK), np.float32)
        for output in range(_BLOCK):
            start = output * self._stride
            matrix[start : start + n_taps, :, output] = self._kernels.T
        return matrix.reshape(block_samples, -1)

    @cached_property
    def _block_indices(self) -> np.ndarray:
        """The indices (blocks, a block's samples) into a trial, whose ends are mirrored once.

        What lies beyond the mirror images gets the index after the trial's last, where a zero must be put.
        """
        n_taps = self._kernels.shape[1]
        n_samples = len(self._nuisance)
        last = n_samples - 1
        block_starts = np.arange(0, n_samples, _BLOCK * self._stride)
        indices = block_starts[:, None] + np.arange(len(self._block_matrix)) - n_taps // 2
        mirrored = np.abs(np.where(indices <= last, indices, 2 * last - indices))
        is_within_mirrors = (indices >= -last) & (indices <= 2 * last)
        return np.where(is_within_mirrors, mirrored, n_samples)

    def _clean(self, eeg: np.ndarray) -> np.ndarray:
        """Return X - X N N', where X is the scaled signal and N the nuisance basis; re-referenced if the model is."""
        clean = (eeg - eeg[..., :1]) * np.float32(self._gain)
        clean -= clean @ self._nuisance @ self._nuisance.T
        if self._has_average_reference:
            return clean - clean.mean(1, keepdims=True)
        return clean

    def _filter_bank(self, eeg: np.ndarray) -> np.ndarray:
        """Return (trials, bands, channels, samples / stride) from (trials, channels, samples)."""
        n_trials, n_channels, n_samples = eeg.shape
        n_blocks, block_samples = self._block_indices.shape
        padded = np.zeros((n_trials, n_channels, n_samples + 1), np.float32)
        padded[..., :-1] = eeg
        banded = padded.take(self._block_indices, -1).reshape(-1, block_samples) @ self._block_matrix
        banded = banded.reshape(n_trials, n_channels, n_blocks, -1, _BLOCK)
        banded = banded.transpose(0, 3, 1, 2, 4)  # (trials, bands, channels, blocks, _BLOCK)
        banded = banded.reshape(n_trials, -1, n_channels, n_blocks * _BLOCK)
        n_outputs = math.ceil(n_samples / self._stride)
        return banded[..., :n_outputs]

    def covariances(self, eeg: np.ndarray) -> np.ndarray:
        """Return X X' / n for each band X of n samples.

        eeg: (trials, channels, samples) in volts. The result is (trials, bands, channels, channels).
        """
        banded = self._filter_bank(self._clean(eeg))
        return banded @ banded.swapaxes(-1, -2) / banded.shape[-1]
