import numpy as np
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC

from eegdl.classical.storage import dumps, loads


@pytest.mark.parametrize("trust", [False, True])
def test_an_svm_of_a_later_scikit_learn_claims_no_probabilities(trust):
    features = np.random.default_rng(0).standard_normal((20, 3))
    pipeline = make_pipeline(SVC()).fit(features, features[:, 0] > 0)
    expected = pipeline.decision_function(features)
    pipeline[-1].probability = "deprecated"  # as since 1.9
    opened = loads(dumps(pipeline), trust)
    assert opened[-1].probability is False
    np.testing.assert_array_equal(opened.decision_function(features), expected)
