"""Store fitted estimators as bytes, through skops: no pickle, and only the types that a config can name."""

import io
import zipfile
from typing import Any

import numpy as np
import skops.io
from sklearn.pipeline import Pipeline
from sklearn.svm import SVC, NuSVC

from eegdl import limits
from eegdl.classical.base import Flatten
from eegdl.classical.registry import AFFINE_STEPS, CLASSIFIERS, ROW_STEPS
from eegdl.errors import EegdlError, listing

_STAGE_CLASSES = (Flatten, *ROW_STEPS.values(), *AFFINE_STEPS.values(), *CLASSIFIERS.values())
_STAGE_TYPES = {f"{stage.__module__}.{stage.__name__}" for stage in _STAGE_CLASSES}
_TRUSTED_TYPES = _STAGE_TYPES | {"numpy.dtype", "sklearn.tree._tree.Tree"}
_NO_CHILD = -1  # how scikit-learn marks a leaf


def dumps(estimator: Any) -> bytes:
    return bytes(skops.io.dumps(estimator, compression=zipfile.ZIP_DEFLATED))


def _has_valid_indices(tree: Any, n_features: int) -> bool:
    """Return whether each inner node splits on a feature that exists, and leads to later nodes that exist."""
    inner_nodes = np.flatnonzero(tree.children_left != _NO_CHILD)
    children = np.stack([tree.children_left[inner_nodes], tree.children_right[inner_nodes]])
    features = tree.feature[inner_nodes]
    has_bad_child = (children <= inner_nodes) | (children >= tree.node_count)
    has_bad_feature = (features < 0) | (features >= n_features)
    return not np.any(has_bad_child | has_bad_feature)


def _check_trees(classifier: Any) -> None:
    """Refuse a damaged tree or forest, as scikit-learn follows a tree's indices unchecked."""
    for member in getattr(classifier, "estimators_", [classifier]):
        if hasattr(member, "tree_") and not _has_valid_indices(member.tree_, classifier.n_features_in_):
            raise EegdlError("The model file's decision tree is damaged.")


def _check_unpacked_size(data: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        n_bytes = sum(member.file_size for member in archive.infolist())
    if n_bytes > limits.MODEL_BYTES:
        raise EegdlError(
            f"The model file unpacks to more than the {limits.MODEL_BYTES >> 30} GiB that a model may have."
        )


def _with_portable_svm(estimator: Any) -> Any:
    """Let an SVM of scikit-learn 1.9 predict in earlier versions, which take its `probability` text for True."""
    classifier = estimator[-1] if isinstance(estimator, Pipeline) else estimator
    if isinstance(classifier, SVC | NuSVC) and getattr(classifier, "probability", None) == "deprecated":
        classifier.probability = False
    return estimator


def loads(data: bytes, trust: bool = False) -> Any:
    """Return the estimator that `dumps` stored. With `trust`, any type that the archive names is imported."""
    _check_unpacked_size(data)
    foreign_types = set(skops.io.get_untrusted_types(data=data)) - _TRUSTED_TYPES
    if foreign_types and not trust:
        raise EegdlError(
            f"The model file holds types that eegdl never stores, and will not load: {listing(sorted(foreign_types))}."
        )
    estimator = skops.io.loads(data, trusted=sorted(_TRUSTED_TYPES | foreign_types))
    if not trust:
        _check_trees(estimator[-1])
    return _with_portable_svm(estimator)
