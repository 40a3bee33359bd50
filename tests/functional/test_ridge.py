import numpy as np
import pytest
import torch
from sklearn.linear_model import RidgeCV

from eegdl.functional.ridge import fit_ridge


@pytest.mark.parametrize("features", [5, 200])
def test_ridge_and_its_leave_one_out_choice_are_scikit_learns(features):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((40, features)) + 3
    goals = np.eye(2)[(x[:, 0] + rng.standard_normal(40) > 3).astype(int)]
    ours = fit_ridge(torch.tensor(x), torch.tensor(goals))
    theirs = RidgeCV(x.var(0).sum() * np.array([0.03, 0.1, 0.3, 1, 3, 10, 30])).fit(x, goals)
    np.testing.assert_allclose(x @ ours.weight.numpy() + ours.bias.numpy(), theirs.predict(x), atol=1e-6)
    assert ours.error == pytest.approx(-theirs.best_score_)
