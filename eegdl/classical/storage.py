"""Fitted estimators as bytes, through skops: no pickle, and only the types that a config can name."""

import io
import zipfile
from typing import Any

import numpy as np
import skops.io

from eegdl import limits
from eegdl.classical.base import Flatten
from eegdl.classical.registry import AFFINE_STEPS, CLASSIFIERS, ROW_STEPS
from eegdl.errors import EegdlError, listing

_KINDS = (Flatten, *ROW_STEPS.values(), *AFFINE_STEPS.values(), *CLASSIFIERS.values())
_TRUSTED = {f"{kind.__module__}.{kind.__name__}" for kind in _KINDS} | {"numpy.dtype", "sklearn.tree._tree.Tree"}


def dumps(estimator: Any) -> bytes:
    return bytes(skops.io.dumps(estimator, compression=zipfile.ZIP_DEFLATED))


def _check_trees(classifier: Any) -> None:
    """scikit-learn follows a tree's indices unchecked."""
    for tree in (e.tree_ for e in getattr(classifier, "estimators_", [classifier]) if hasattr(e, "tree_")):
        inner = np.flatnonzero(tree.children_left != -1)
        children = np.stack([tree.children_left[inner], tree.children_right[inner]])
        features = tree.feature[inner]
        if np.any(
            (children <= inner)
            | (children >= tree.node_count)
            | (features < 0)
            | (features >= classifier.n_features_in_)
        ):
            raise EegdlError("The model file's decision tree is damaged.")


def loads(data: bytes, trust: bool = False) -> Any:
    """With `trust`, any type that the archive names is imported."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(item.file_size for item in archive.infolist()) > limits.MODEL_BYTES:
            raise EegdlError(
                f"The model file unpacks to more than the {limits.MODEL_BYTES >> 30} GiB that a model may have."
            )
    foreign = set(skops.io.get_untrusted_types(data=data)) - _TRUSTED
    if trust:
        return skops.io.loads(data, trusted=sorted(_TRUSTED | foreign))
    if foreign:
        raise EegdlError(
            f"The model file holds types that eegdl never stores, and will not load: {listing(sorted(foreign))}."
        )
    estimator = skops.io.loads(data, trusted=sorted(_TRUSTED))
    _check_trees(estimator[-1])
    return estimator
