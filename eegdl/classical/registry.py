"""Build a pipeline of steps and a classifier, from the names that configs use."""

from collections.abc import Mapping, Sequence
from typing import Any

from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

from eegdl.classical.base import Flatten
from eegdl.classical.bond_graph import BondGraphClassifier
from eegdl.classical.elm import ELMClassifier
from eegdl.classical.features import Features, Rhythms
from eegdl.classical.roots import RootIntervals, SharedIntervals
from eegdl.classical.selection import BestFeatures, Search
from eegdl.classical.spatial import ICA, LogCSP, RowSums
from eegdl.errors import EegdlError, suggestion

# These take trials with their rows apart.
ROW_STEPS = {
    "rhythms": Rhythms,
    "features": Features,
    "sums": RowSums,
    "ica": ICA,
    "csp": LogCSP,
    "search": Search,
    "roots": RootIntervals,
}
# These take a vector of features for each trial, and are affine maps once they are fitted.
AFFINE_STEPS = {"scale": StandardScaler, "pca": PCA, "best": BestFeatures}
CLASSIFIERS = {
    "lda": LinearDiscriminantAnalysis,
    "logistic": LogisticRegression,
    "svm": SVC,
    "knn": KNeighborsClassifier,
    "forest": RandomForestClassifier,
    "tree": DecisionTreeClassifier,
    "bayes": GaussianNB,
    "elm": ELMClassifier,
    "bond-graph": BondGraphClassifier,
    "shared-intervals": SharedIntervals,
}
_DEFAULTS: dict[str, dict[str, Any]] = {
    "lda": {"solver": "lsqr", "shrinkage": "auto"},
    "logistic": {"max_iter": 1000},
    "knn": {"algorithm": "brute"},
    "pca": {"n_components": 0.95},
}


def _build_stage(classes: Mapping[str, Any], stage: Mapping[str, Any], offered: Mapping[str, Any]) -> Any:
    """Return the estimator that `stage` names, with its parameters and with those of the `offered` that it takes."""
    name = stage["name"]
    if name not in classes:
        raise EegdlError(f"Unknown classical stage '{name}'. {suggestion(name, classes)}")
    estimator = classes[name]()
    accepted = estimator.get_params()
    parameters = {key: value for key, value in stage.items() if key != "name"}
    for key in parameters:
        if key not in accepted:
            raise EegdlError(f"'{name}' has no parameter '{key}'. {suggestion(key, accepted)}")
    taken = {key: value for key, value in offered.items() if key in accepted}
    return estimator.set_params(**(taken | _DEFAULTS.get(name, {}) | parameters))


def build_estimator(
    steps: Sequence[Mapping[str, Any]], classifier: Mapping[str, Any], sfreq: float, seed: int
) -> Pipeline:
    """Return the unfitted pipeline. Rows are flattened before each stage that takes plain feature vectors."""
    offered = {"sfreq": sfreq, "random_state": seed}
    stages = []
    for step in steps:
        if step["name"] in AFFINE_STEPS:
            stages.append(Flatten())
        stages.append(_build_stage(ROW_STEPS | AFFINE_STEPS, step, offered))
    stages.append(Flatten())
    stages.append(_build_stage(CLASSIFIERS, classifier, offered))
    return Pipeline([(str(index), stage) for index, stage in enumerate(stages)])


def is_linear(steps: Sequence[Mapping[str, Any]], classifier: Mapping[str, Any]) -> bool:
    """Return whether the pipeline's logits are an affine function of its input."""
    has_linear_classifier = classifier["name"] in ("lda", "logistic")
    return has_linear_classifier and all(step["name"] in AFFINE_STEPS for step in steps)
