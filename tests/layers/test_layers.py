import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyriemann.tangentspace import tangent_space
from scipy.interpolate import BarycentricInterpolator, lagrange
from scipy.linalg import sqrtm

from eegdl import EegdlError
from eegdl.layers import DeepPooling, FilterBank, FormulaPooling, RegularisedCSP, SoftVote, SpatialFilter, TangentSpace


def test_band_edges_learn_their_way_to_a_rhythm():
    bank, t = FilterBank([(14, 18)], 100, learnable=True), torch.arange(400) / 100
    optimiser = torch.optim.Adam(bank.parameters(), 0.02)
    for _ in range(60):
        optimiser.zero_grad()
        (-bank(torch.sin(2 * np.pi * 20 * t)[None, None]).square().mean().log()).backward()
        optimiser.step()
    low, high = bank.edges[0].tolist()
    assert low < 20 < high


def test_a_combination_signal_is_the_sum_of_its_bands():
    x, bands = torch.randn(2, 3, 200), [(4, 8), (8, 12), (20, 24)]
    torch.testing.assert_close(
        FilterBank(bands, 100, sums=[[0, 2]])(x)[:, 0], FilterBank(bands, 100)(x)[:, [0, 2]].sum(1)
    )


def test_a_band_above_nyquist_is_refused():
    with pytest.raises(EegdlError, match="Nyquist"):
        FilterBank([(8, 70)], 128)


def test_gradients_pass_from_a_loss_through_csp_to_the_band_edges():
    bank, x = FilterBank([(8, 12), (12, 30)], 100, learnable=True), torch.randn(12, 4, 100)
    banded = bank(x)
    filters = RegularisedCSP(3, 2)(banded, torch.arange(12) % 3)
    assert SpatialFilter(filters)(banded).shape == (12, 2, 6, 100)
    (filters @ banded.detach())[::3].square().mean().backward()
    assert bank.shift.grad.abs().min() > 0


@given(st.integers(2, 16))
def test_coefficients_give_back_their_window_and_scipys_polynomial(window):
    x = torch.randn(3 * window + 1, generator=torch.Generator().manual_seed(window))
    nodes, between = np.linspace(-1, 1, window), np.linspace(-0.95, 0.95, 11)
    for coefficients, values in zip(FormulaPooling(window)(x).T.numpy(), x[:-1].view(3, -1).numpy(), strict=True):
        np.testing.assert_allclose(np.polynomial.chebyshev.chebval(nodes, coefficients), values, atol=1e-3)
        expected = BarycentricInterpolator(nodes, values)(between)
        np.testing.assert_allclose(np.polynomial.chebyshev.chebval(between, coefficients), expected, atol=1e-3)


def test_monomial_coefficients_are_scipys_lagrange():
    x = torch.tensor([1.0, -2, 0.5, 3, 1, 0, 2])
    expected = lagrange(np.linspace(-1, 1, 7), x.numpy()).coef[::-1]
    np.testing.assert_allclose(FormulaPooling(7, "monomial")(x)[:, 0], expected, atol=1e-4)


def test_limits_of_pooling_are_named():
    with pytest.raises(EegdlError, match=r"takes 2 to \d+"):
        FormulaPooling(40)
    with pytest.raises(EegdlError, match="allow 2 of these layers"):
        DeepPooling([5, 5, 5])(torch.zeros(100))


@pytest.mark.parametrize(
    ("function", "expected"),
    [("max", [4, 9]), ("min", [-5, 1]), ("mean", [0, 4]), ("farthest", [-5, 9]), ("mean-without-max", [-2, 1.5])],
)
def test_pooling_functions(function, expected):
    assert DeepPooling([3], function)(torch.tensor([1.0, -5, 4, 1, 2, 9, 77])).tolist() == expected


def test_random_pooling_is_drawn_once_by_its_seed():
    drawn = [DeepPooling([2] * 8, "random", seed).functions for seed in (0, 0, 1)]
    assert drawn[0] == drawn[1] != drawn[2] and len(set(drawn[0])) > 1


def test_tangent_space_is_pyriemanns():
    x = torch.randn(5, 1, 4, 60)
    covariances = (x @ x.mT / 60)[:, 0].double().numpy()
    shrunk = 0.95 * covariances + 0.05 * covariances.trace(0, 1, 2)[:, None, None] / 4 * np.eye(4)
    np.testing.assert_allclose(TangentSpace(1, 4)(x), tangent_space(shrunk, np.eye(4)), atol=1e-4)


def test_the_fitted_tangent_point_is_the_shrunk_mean_covariance():
    def shrunk(matrices, gamma):
        mean_variances = matrices.trace(0, -2, -1)[..., None, None] / 4
        return (1 - gamma) * matrices + gamma * mean_variances * np.eye(4)

    generator = torch.Generator().manual_seed(0)
    x = torch.randn(4, 4, generator=generator) @ torch.randn(70, 1, 4, 60, generator=generator)
    layer = TangentSpace(1, 4)
    layer.fit(x)
    covariances = (x @ x.mT / 60)[:, 0].double().numpy()
    whitener = np.linalg.inv(sqrtm(shrunk(covariances.mean(0), 0.02)))
    expected = tangent_space(shrunk(whitener @ covariances @ whitener, 0.05), np.eye(4))
    np.testing.assert_allclose(layer(x), expected, atol=1e-3)


def test_soft_vote():
    votes = torch.tensor([[[1.0, 0], [0.2, 0.8]]])
    torch.testing.assert_close(SoftVote()(votes), torch.tensor([[0.6, 0.4]]))
    torch.testing.assert_close(SoftVote([1, 3])(votes), torch.tensor([[0.4, 0.6]]))
