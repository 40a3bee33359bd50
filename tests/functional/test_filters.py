from unittest import mock

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from eegdl.data.preprocessing.nuisance import nuisance_basis
from eegdl.functional.filters import filter_bank, filter_each_band, sinc_kernels


@given(st.floats(0.5, 40), st.floats(0.5, 20), st.sampled_from([125, 160, 250, 1000]), st.integers(10, 200))
def test_kernels_are_scipys(low, width, sfreq, half):
    ours = sinc_kernels(torch.tensor([[low, low + width]], dtype=torch.float64), sfreq, 2 * half + 1)[0]
    np.testing.assert_allclose(
        ours, signal.firwin(2 * half + 1, [low, low + width], pass_zero=False, fs=sfreq), atol=1e-10
    )


@given(st.integers(1, 9), st.integers(1, 4), st.integers(70, 400), st.integers(1, 7), st.booleans())
def test_filtering_and_decimating_is_scipys_convolution(trials, channels, samples, stride, with_grad):
    x = torch.randn(trials, channels, samples, generator=torch.Generator().manual_seed(samples))
    kernels = sinc_kernels(torch.tensor([[8.0, 12], [12, 30]]), 250, 125)
    padded = np.pad(x.numpy(), [(0, 0), (0, 0), (62, 62)], "reflect")
    expected = np.stack([signal.fftconvolve(padded, k[None, None], "valid", axes=-1) for k in kernels.numpy()], 1)
    ours = filter_bank(x.requires_grad_(with_grad), kernels, stride)
    np.testing.assert_allclose(ours.detach(), expected[..., ::stride], atol=1e-5)
    with mock.patch("torch.compiler.is_exporting", lambda: True):
        np.testing.assert_allclose(filter_bank(x.detach(), kernels, stride), expected[..., ::stride], atol=1e-5)


@given(st.integers(8, 90), st.integers(1, 20))
def test_each_band_gets_its_own_kernel(samples, half):
    generator = torch.Generator().manual_seed(samples)
    x, kernels = torch.randn(2, 3, 2, samples, generator=generator), torch.randn(3, 2 * half + 1, generator=generator)
    expected = signal.fftconvolve(x, kernels.flip(-1)[None, :, None], axes=-1)[..., half:-half]
    np.testing.assert_allclose(filter_each_band(x, kernels), expected, atol=1e-4)


def test_gradients_reach_signal_and_edges():
    x = torch.randn(1, 2, 30, dtype=torch.float64, requires_grad=True)
    edges = torch.tensor([[8.0, 12], [15, 30]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x, edges: filter_bank(x, sinc_kernels(edges, 100, 21), 2), (x, edges))


def test_a_narrow_band_in_float32_is_finite_even_on_a_short_trial():
    assert filter_bank(torch.randn(2, 3, 40), sinc_kernels(torch.tensor([[0.5, 0.6]]), 1000, 2001)).isfinite().all()


def test_notch_removes_slightly_off_mains_and_keeps_mu():
    t = torch.arange(750) / 250
    basis = torch.tensor(nuisance_basis(750, 250, mains=(50,)))
    hum, mu = torch.sin(2 * np.pi * 50.05 * t + 1), torch.sin(2 * np.pi * 10 * t)
    assert (hum - hum @ basis @ basis.T).abs().max() < 0.01
    assert (mu @ basis @ basis.T).std() < 0.02
