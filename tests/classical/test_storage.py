import numpy as np
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC

from eegdl.classical.storage import dumps, loads


def as_before_scikit_learn_1_9(svm):
    svm.probability = False
    vars(svm).pop("_effective_probability", None)


def as_since_scikit_learn_1_9(svm):
    svm.probability = "deprecated"
    svm._effective_probability = False


@pytest.mark.parametrize("trust", [False, True])
@pytest.mark.parametrize("rewrite", [as_before_scikit_learn_1_9, as_since_scikit_learn_1_9])
def test_an_svm_that_another_scikit_learn_stored_answers_as_it_did(rewrite, trust):
    features = np.random.default_rng(0).standard_normal((20, 3))
    pipeline = make_pipeline(SVC()).fit(features, features[:, 0] > 0)
    expected = pipeline.decision_function(features)
    rewrite(pipeline[-1])
    opened = loads(dumps(pipeline), trust)
    assert not hasattr(opened, "predict_proba")
    np.testing.assert_array_equal(opened.decision_function(features), expected)
