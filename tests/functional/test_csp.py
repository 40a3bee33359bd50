import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyriemann.spatialfilters import CSP

from eegdl.functional.covariance import covariance, inverse_sqrt, shrink
from eegdl.functional.csp import class_sums, csp, filtered_variance, regularised_csp, select_csp
from eegdl.functional.information import mutual_information
from eegdl.functional.logarithm import log_shrunk


def trials(n=40, channels=6, samples=80, seed=0, dtype=torch.float64):
    generator = torch.Generator().manual_seed(seed)
    x, targets = torch.randn(n, 1, channels, samples, generator=generator, dtype=dtype), torch.arange(n) % 2
    x[targets == 0, :, 0] *= 2
    return torch.randn(channels, channels, generator=generator, dtype=dtype) @ x, targets


def test_filters_are_pyriemanns():
    x, targets = trials()
    covariances = covariance(x)
    ours = select_csp(covariances, targets, 2, n_filters=6)[0][0].numpy()
    normalised = covariances[:, 0].numpy() / covariances[:, 0].numpy().trace(0, 1, 2)[:, None, None]
    theirs = CSP(6, metric="euclid").fit(normalised, targets.numpy()).filters_
    cosines = np.abs(ours @ theirs.T) / np.outer(np.linalg.norm(ours, axis=1), np.linalg.norm(theirs, axis=1))
    np.testing.assert_allclose(cosines.max(1), 1, atol=1e-4)


def test_beta_and_gamma_follow_the_papers_equations():
    (x, targets), (other, others) = trials(), trials(n=20, seed=1)
    beta, gamma, mixed = 0.3, 0.2, []
    for k in (0, 1):
        own, pool = (sum(c / c.trace() for c in covariance(a[b == k, 0])) for a, b in ((x, targets), (other, others)))
        j = ((1 - beta) * own + beta * pool) / ((1 - beta) * 20 + beta * 10)
        mixed.append(((1 - gamma) * j + gamma / 6 * j.trace() * torch.eye(6)).numpy())
    expected = scipy.linalg.eigh(mixed[0], mixed[0] + mixed[1])[1][:, -1]
    sums = class_sums(covariance(x), targets, 2), class_sums(covariance(other), others, 2)
    ours = regularised_csp(*sums, x.new_tensor([beta]), x.new_tensor([gamma]), 1).flatten().numpy()
    assert abs(ours @ expected) / np.linalg.norm(ours) / np.linalg.norm(expected) == pytest.approx(1, abs=1e-8)


def test_the_most_informative_pair_is_kept():
    x, targets = trials(channels=12, samples=20)
    gammas = (0.9, 0.0, 0.5)
    filters, information = select_csp(covariance(x), targets, 2, gammas=gammas)
    assert information.argmax() == 1
    torch.testing.assert_close(filters, select_csp(covariance(x), targets, 2, gammas=(0.0,))[0])


def test_variance_from_covariances_is_that_of_the_filtered_signal():
    x, _ = trials()
    filters = torch.randn(1, 3, 6, dtype=x.dtype)
    torch.testing.assert_close(
        filtered_variance(filters, covariance(x)), (filters @ x).square().mean(-1).permute(1, 2, 0)
    )


def test_gradcheck_through_the_solve():
    x, targets = trials(n=6, channels=3, samples=8)
    assert torch.autograd.gradcheck(
        lambda x: select_csp(covariance(x), targets, 2, gammas=(0.1,))[0], x.requires_grad_()
    )


@pytest.mark.parametrize("matrix", [torch.eye(4), torch.ones(4, 4), torch.diag(torch.tensor([1.0, 1, 0, 0]))])
@pytest.mark.parametrize("function", [inverse_sqrt, lambda m: csp(m, m.detach(), 2), lambda m: log_shrunk(m, 0.05)])
def test_gradients_are_finite_at_equal_eigenvalues_and_deficient_rank(matrix, function):
    matrix = matrix.clone().requires_grad_()
    result = function(matrix)
    (result * torch.arange(4.0)).sum().backward()
    assert result.isfinite().all() and matrix.grad.isfinite().all()


@given(st.integers(1, 40), st.integers(2, 100), st.floats(0.001, 1), st.floats(-3, 3))
def test_logarithm_by_products_is_scipys(channels, samples, gamma, scale):
    matrix = covariance(trials(1, channels, samples)[0])[0, 0] * 10**scale
    values, vectors = scipy.linalg.eigh(shrink(matrix, gamma))
    np.testing.assert_allclose(log_shrunk(matrix, gamma), vectors * np.log(values) @ vectors.T, atol=5e-5)


def test_information_runs_from_nothing_to_one_bit():
    targets, noise = torch.arange(4000) % 2 == 0, torch.randn(4000, generator=torch.Generator().manual_seed(0))
    values = mutual_information(torch.stack([noise, noise + 2 * targets, noise + 30 * targets]), targets)
    np.testing.assert_allclose(values, [0, 0.337, np.log(2)], atol=0.02)  # 0.337 nats by integration, at d' = 2
