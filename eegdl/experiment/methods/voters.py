"""Describes the voters that take part in one model, and their vote."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import PureWindowsPath
from typing import Any

from eegdl import usercode
from eegdl.config.base import Named
from eegdl.config.schema import Config, Csp
from eegdl.config.voters import AnyVoter, Classical, Covariance, Network, Pretrained, Sklearn
from eegdl.escaping import markdown_text
from eegdl.experiment.methods.phrases import code_name, counted, file_name, in_brackets, in_hertz, joined, names
from eegdl.experiment.methods.preprocessing import search_name
from eegdl.voters.covariance import most_lags
from eegdl.voters.inputs import InputSpec
from eegdl.voters.spatial import count_rows

_CSP = "common spatial patterns (@koles1990; @blankertz2008)"
_BUILT_IN_NETWORKS = {
    "scs-cnn": "a single-channel serial convolutional network (SCS-CNN; @an2023)",
    "log-power": "a network that classifies log power",
    "formula-net": "a network that classifies the energy of Lagrange coefficients (after @naebi2023)",
    "formula-scs-cnn": "a single-channel serial convolutional network (@an2023) behind formula pooling (@naebi2023)",
    "lstm": "a long short-term memory network (as in @an2023)",
    "lstm-cnn": "a long short-term memory network behind a convolution (as in @an2023)",
}
_BRAINDECODE_SOURCES = {  # by the class's name in lower case
    "atcnet": "altaheri2023",
    "bendr": "kostas2021",
    "biot": "yang2023",
    "cbramod": "wang2025",
    "deep4net": "schirrmeister2017",
    "eegnet": "lawhern2018",
    "eegpt": "wang2024",
    "fbcnet": "mane2021",
    "labram": "jiang2024",
    "shallowfbcspnet": "schirrmeister2017",
    "tcformer": "altaheri2025",
}
_STAGES = {
    "rhythms": "reconstruction of mu and beta from wavelet details (@iyzadpanahi2023)",
    "features": "feature extraction (after @naebi2021)",
    "sums": "sums of channels and bands (@naebi2021)",
    "ica": "independent component analysis without its spiky components",
    "csp": f"the log-variances of {_CSP}",
    "roots": "the intervals of polynomials' roots (@naebi2023)",
    "scale": "standardisation",
    "pca": "principal component analysis",
    "best": "selection by mutual information",
    "lda": "linear discriminant analysis",
    "logistic": "logistic regression",
    "svm": "a support vector machine",
    "knn": "a nearest-neighbour classifier",
    "forest": "a random forest",
    "tree": "a decision tree",
    "bayes": "a Gaussian naive Bayes classifier",
    "elm": "an extreme learning machine (@huang2006)",
    "bond-graph": "the bond graph classifier (@naebi2023)",
    "shared-intervals": "a classifier by each class's most shared intervals (@naebi2023)",
}
_OUR_SKLEARN_PIPELINE = "eegdl.classical.spatial:csp_lda"


def _visible_spec(voter: AnyVoter, config: Config, spec: InputSpec) -> InputSpec:
    """Return the bands and rows that a voter is given. Those that each fit chooses stand here only by their number."""
    bands = spec.bands[: config.select.bands]
    channels = spec.channels[: config.select.channels]
    if voter.sees and voter.sees.bands:
        bands = [bands[band] for band in voter.sees.bands]
    if voter.sees and voter.sees.channels:
        channels = tuple(voter.sees.channels)
    return replace(spec, bands=bands, channels=channels)


def _bands(choice: str | list[int], config: Config, spec: InputSpec) -> str:
    if choice == "none":
        return "the unfiltered signal"
    indices = spec.band_indices(choice)
    if config.select.bands:
        return counted(len(indices), "chosen band")
    if any(len(group) > 1 for group in config.filterbank.groups):
        return counted(len(indices), "combination signal")
    if len(indices) == len(config.filterbank.bands) > 1:
        return "all bands"
    return in_hertz(spec.bands[index] for index in indices)


def _covariance(voter: Covariance, config: Config, spec: InputSpec) -> str:
    views = []
    for view in voter.views:
        text = _bands(view.bands, config, spec)
        n_delayed = min(view.lags, most_lags(len(spec.channels))) - 1
        if n_delayed:
            copies = "1 delayed copy" if n_delayed == 1 else f"{n_delayed} delayed copies"
            text += f" with {copies} of each channel (@lemm2005; @carrara2023)"
        if view.segments > 1:
            text += f" in {view.segments} segments of time"
        if view.diagonal != 1:
            text += f" with the diagonal weighted by {view.diagonal:g}"
        views.append(text)
    kind = "a ridge classifier" if len(views) == 1 else f"the mean of {len(views)} ridge classifiers"
    penalty = f"penalty {voter.penalty:g}" if voter.penalty else "penalty chosen by leave-one-out"
    return (
        f"{kind} ({penalty}) on covariance matrices (shrinkage {voter.gamma:g}) in the tangent space "
        f"(@barachant2012), of {'; of '.join(views)}"
    )


def _csp_filters(settings: Csp, spec: InputSpec, n_bands: int) -> str:
    filters = counted(count_rows(settings, spec), "common spatial pattern")
    return f"{filters} for each band (@ang2008)" if n_bands > 1 else filters


def _csp_regularisation(settings: Csp, with_pool: bool) -> str:
    betas = settings.betas if with_pool else [0]
    regularisers = {"shrinkage": settings.gammas, "the pool's covariances": betas}
    used = [name for name, values in regularisers.items() if any(values)]
    if not used:
        return "not regularised"
    text = f"regularised by {joined(used)} (@lu2010)"
    if len(settings.gammas) * len(betas) > 1:
        text += ", to a degree chosen by mutual information (@an2023)"
    return text


def _csp(config: Config, with_pool: bool) -> Iterator[str]:
    """Yield a sentence for each way in which the voters fit CSP filters. with_pool: a pool enters those."""
    numbers_by_way: dict[str, list[str]] = {}
    for number, voter in enumerate(config.voters.values(), 1):
        if isinstance(voter, Network | Classical) and voter.uses_csp:
            way = _csp_regularisation(config.csp_of(voter), with_pool)
            numbers_by_way.setdefault(way, []).append(str(number))
    for way, numbers in numbers_by_way.items():
        whose = f" of classifier {joined(numbers)}" if len(numbers_by_way) > 1 else ""
        yield f"The {_CSP}{whose} were {way}."


def _pretrained(pretrained: Pretrained) -> str:
    source = pretrained.source
    is_repository = source.count("/") == 1 and not PureWindowsPath(source).root
    name = markdown_text(source) if is_repository else file_name(source)
    backbone = (
        f"trained at {pretrained.backbone_lr:g} times the head's learning rate" if pretrained.backbone_lr else "frozen"
    )
    return f"with a new linear head on the pretrained weights {name}, which were {backbone}"


def _architecture(module: str) -> str:
    if module in _BUILT_IN_NETWORKS:
        return _BUILT_IN_NETWORKS[module]
    if not module.startswith("braindecode:"):
        return f"the network {code_name(module)}"
    name = module.removeprefix("braindecode:")
    key = _BRAINDECODE_SOURCES.get(name.lower())
    source = f" (@{key})" if key and key != "schirrmeister2017" else ""
    return f"{markdown_text(name)}{source} as implemented in braindecode (@schirrmeister2017)"


def _network(voter: Network, config: Config, spec: InputSpec) -> str:
    parts = [f"{_architecture(voter.module)} on {_bands(voter.input_bands, config, spec)}{in_brackets(voter.options)}"]
    if voter.copies > 1:
        parts.append(f"in {voter.copies} copies whose predictions were averaged")
    if voter.learn_bands:
        parts.append("with learnt band edges")
    if voter.rate:
        parts.append(f"at {voter.rate:g} Hz")
    if voter.standardise:
        parts.append("with its input standardised by the training data")
    if voter.uses_csp:
        n_bands = len(spec.band_indices(voter.input_bands))
        lead = "behind learnt spatial filters that started from" if voter.learn_spatial else "behind"
        parts.append(f"{lead} {_csp_filters(config.csp_of(voter), spec, n_bands)}")
    if voter.pretrained:
        parts.append(_pretrained(voter.pretrained))
    if voter.start_from:
        parts.append(f"starting from the weights in {file_name(voter.start_from)}")
    if voter.freeze:
        parts.append(f"with {names(voter.freeze)} frozen")
    return ", ".join(parts)


def _stage(stage: Named) -> str:
    options: dict[str, Any] = {key: value for key, value in stage.options.items() if key != "groups"}
    if stage.name == "search":
        text = f"selection on inner folds by {search_name(options.pop('optimizer', 'bga'))}"
    elif stage.name == "lda" and not options:
        text = "linear discriminant analysis with shrinkage"
    else:
        text = _STAGES.get(stage.name, markdown_text(stage.name))
    brackets = in_brackets(options)
    if brackets and text.endswith(")"):  # they join the citation's
        return f"{text.removesuffix(')')}; {brackets.removeprefix(' (')}"
    return text + brackets


def _classical(voter: Classical, config: Config, spec: InputSpec) -> str:
    stages = []
    if voter.uses_csp:
        stages.append(_csp_filters(config.csp_of(voter), spec, len(spec.bands)))
    formula = voter.formula
    if voter.features == "csp":
        stages.append("log-variances")
    elif voter.features == "formula":
        stages.append(f"Lagrange coefficients of windows of {formula.window} samples (@naebi2023)")
    if voter.features != "csp" and formula.pools:
        stages.append(f"{formula.pooling} pooling over windows of {joined(map(str, formula.pools))} (@naebi2021)")
    stages += [_stage(stage) for stage in (*voter.steps, voter.classifier)]
    return f"a pipeline on {_bands('all', config, spec)}: {', then '.join(stages)}"


def _sklearn(voter: Sklearn, config: Config, spec: InputSpec) -> str:
    estimator = f"the scikit-learn estimator {code_name(voter.estimator)}"
    pipeline = usercode.resolve(voter.estimator)
    if isinstance(getattr(pipeline, "steps", None), list):
        estimator = f"a scikit-learn pipeline of {names(type(step).__name__ for _, step in pipeline.steps)}"
    elif voter.estimator == _OUR_SKLEARN_PIPELINE:
        estimator = f"linear discriminant analysis of the log-variances of {_CSP}"
    return f"{estimator}{in_brackets(voter.options)} on {_bands(voter.bands, config, spec)}"


def _voter(voter: AnyVoter, config: Config, spec: InputSpec) -> str:
    spec = _visible_spec(voter, config, spec)
    match voter:
        case Covariance():
            return _covariance(voter, config, spec)
        case Network():
            return _network(voter, config, spec)
        case Classical():
            return _classical(voter, config, spec)
        case Sklearn():
            return _sklearn(voter, config, spec)
    if voter.kind != "prior":
        return f"of the kind {voter.kind}"
    rule = "a fixed rule that looks for a drop in mu and beta power over each limb's motor area"
    if not config.needs_labels:
        return f"{rule}, which used no labels"
    if config.select.channels:
        return f"{rule}, in the fits whose chosen electrodes allowed it"
    return f"{rule}, whose confidence was fitted to the labels"


def _weight(voter: AnyVoter) -> str:
    half_trials = getattr(voter, "half_trials", 0)
    if voter.kind == "prior":
        return f"at most {voter.weight * half_trials:.3g}/(n + {half_trials})"
    if half_trials:
        return f"{voter.weight:.3g}n/(n + {half_trials})"
    return f"{voter.weight:.3g}"


def _visible_part(voter: AnyVoter) -> str:
    limits = []
    if voter.sees and voter.sees.window:
        start, stop = voter.sees.window
        limits.append(f"{start:g} to {stop:g} s")
    if voter.sees and voter.sees.channels:
        limits.append(names(voter.sees.channels))
    return f", and saw only {' of '.join(limits)}" if limits else ""


def _vote(config: Config, spec: InputSpec) -> str:
    """Return all voters as one text, so that a comparison never states a numbered one apart from its vote."""
    voters = config.voters.values()
    texts = [_voter(voter, config, spec) + _visible_part(voter) for voter in voters]
    if len(voters) == 1:
        return f"The classifier was {texts[0]}."
    weights = joined(_weight(voter) for voter in voters)
    if "(n +" in weights:
        weights += ", where n counts all trials that were learnt from"
    sentences = [f"The class probabilities of {len(voters)} classifiers were averaged with the weights {weights}."]
    sentences += [f"Classifier {number} was {text}." for number, text in enumerate(texts, 1)]
    return " ".join(sentences)


def describe_voters(config: Config, spec: InputSpec, with_pool: bool) -> str:
    """Return the sentences. spec: what the voters get. with_pool: a pool enters their CSP filters."""
    return " ".join([_vote(config, spec), *_csp(config, with_pool)])
