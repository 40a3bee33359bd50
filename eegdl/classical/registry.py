"""Steps and classifiers by the names that configs use."""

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

ROW_STEPS = {
    "rhythms": Rhythms,
    "features": Features,
    "sums": RowSums,
    "ica": ICA,
    "csp": LogCSP,
    "search": Search,
    "roots": RootIntervals,
}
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


def _build(table: Mapping[str, Any], step: Mapping[str, Any], given: Mapping[str, Any]) -> Any:
    name = step["name"]
    parameters = {key: value for key, value in step.items() if key != "name"}
    if name not in table:
        raise EegdlError(f"Unknown classical stage '{name}'. {suggestion(name, table)}")
    estimator = table[name]()
    known = estimator.get_params()
    if unknown := [key for key in parameters if key not in known]:
        raise EegdlError(f"'{name}' has no parameter '{unknown[0]}'. {suggestion(unknown[0], known)}")
    return estimator.set_params(**{k: v for k, v in given.items() if k in known} | _DEFAULTS.get(name, {}) | parameters)


def build_estimator(
    steps: Sequence[Mapping[str, Any]], classifier: Mapping[str, Any], sfreq: float, seed: int
) -> Pipeline:
    """Rows are flattened before each stage that takes plain feature vectors."""
    given = {"sfreq": sfreq, "random_state": seed}
    stages = []
    for step in steps:
        if step["name"] in AFFINE_STEPS:
            stages.append(Flatten())
        stages.append(_build(ROW_STEPS | AFFINE_STEPS, step, given))
    stages += [Flatten(), _build(CLASSIFIERS, classifier, given)]
    return Pipeline([(str(i), stage) for i, stage in enumerate(stages)])


def is_linear(steps: Sequence[Mapping[str, Any]], classifier: Mapping[str, Any]) -> bool:
    linear = classifier["name"] in ("lda", "logistic")
    return linear and all(step["name"] in AFFINE_STEPS for step in steps)
