import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Ridge, RidgeCV

from eegdl.functional.large_ridge import fit_large_ridge
from eegdl.functional.ridge import fit_correction, fit_ridge, fit_temperature


@pytest.mark.parametrize("features", [5, 200])
def test_ridge_and_its_leave_one_out_choice_are_scikit_learns(features):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((40, features)) + 3
    goals = np.eye(2)[(x[:, 0] + rng.standard_normal(40) > 3).astype(int)]
    ours = fit_ridge(torch.tensor(x), torch.tensor(goals))
    theirs = RidgeCV(x.var(0).sum() * np.array([0.03, 0.1, 0.3, 1, 3, 10, 30])).fit(x, goals)
    np.testing.assert_allclose(x @ ours.weight.numpy() + ours.bias.numpy(), theirs.predict(x), atol=1e-6)
    assert ours.error == pytest.approx(-theirs.best_score_)


def test_the_temperature_is_the_factor_that_made_the_labels():
    generator = torch.Generator().manual_seed(0)
    scores = torch.rand(5000, 3, generator=generator)
    targets = torch.multinomial((4 * scores).softmax(-1), 1, generator=generator)[:, 0]
    assert fit_temperature(scores, targets).item() == pytest.approx(4, rel=0.15)


@pytest.mark.parametrize(("n_trials", "n_fitted", "penalty"), [(1, 0, 1.0), (6, 160, 3.0)])
def test_a_correction_is_scikit_learns_ridge_on_the_residuals(n_trials, n_fitted, penalty):
    rng = np.random.default_rng(0)
    x = 3 * rng.standard_normal((n_trials, 10))
    residuals = rng.standard_normal((n_trials, 2))
    weight, bias = fit_correction(torch.tensor(x), torch.tensor(residuals), n_fitted)

    length = np.sqrt(np.square(x).sum(1).mean())
    bias_feature = np.sqrt(0.1)
    theirs = Ridge(penalty, fit_intercept=False).fit(np.c_[x / length, np.full(n_trials, bias_feature)], residuals)
    np.testing.assert_allclose(weight, theirs.coef_[:, :-1].T / length, atol=1e-9)
    np.testing.assert_allclose(bias, theirs.coef_[:, -1] * bias_feature, atol=1e-9)


def correlated(n_trials, n_features, seed, noise):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(n_trials, n_features, generator=generator) * torch.logspace(0, -1.5, n_features) + 0.5
    scores = x[:, :3] + noise * torch.randn(n_trials, 3, generator=generator)
    return x, torch.eye(3)[scores.argmax(1)]


@given(st.integers(0, 100), st.sampled_from([0.3, 2.0, 10.0]), st.booleans())
def test_the_large_ridge_is_as_good_as_the_exact_one(seed, noise, in_blocks):
    x, goals = correlated(2000, 200, seed, noise)
    together = torch.arange(1200).split(4) if in_blocks else ()
    exact, quick = (fit(x, goals, together, 3.0) for fit in (fit_ridge, fit_large_ridge))
    torch.testing.assert_close(quick.weight, exact.weight, atol=1e-4, rtol=0)
    torch.testing.assert_close(quick.bias, exact.bias, atol=1e-4, rtol=0)
    assert abs(quick.error / exact.error - 1) < 0.01
    assert abs(fit_large_ridge(x, goals, together).error / fit_ridge(x, goals, together).error - 1) < 0.01


def test_the_large_ridge_leaves_copies_out_together():
    x, goals = (part.repeat_interleave(5, 0) for part in correlated(400, 300, seed=0, noise=100.0))
    together = torch.arange(2000).split(5)
    exact = fit_ridge(x, goals, together, 0.3).error
    assert fit_large_ridge(x, goals, together, 0.3).error == pytest.approx(exact, rel=0.15)
    assert fit_large_ridge(x, goals, (), 0.3).error < exact / 2


def test_the_large_ridge_takes_a_penalty_that_is_lost_in_rounding():
    x, goals = correlated(2000, 20, seed=0, noise=1.0)
    x = torch.cat([x, x], 1)
    scores = [x @ fit.weight + fit.bias for fit in (fit_large_ridge(x, goals, (), 1e-9), fit_ridge(x, goals, (), 1e-3))]
    torch.testing.assert_close(*scores, atol=1e-2, rtol=0)
