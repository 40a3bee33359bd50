"""Writes `methods.md`, which says what a run did, and `references.bib`, which holds the sources that it cites."""

from collections.abc import Iterator
from pathlib import Path

from eegdl.data.signal import Signal
from eegdl.decoder.ensemble import Preprocessor
from eegdl.errors import warn
from eegdl.escaping import markdown_text
from eegdl.experiment.experiment import Entry, Experiment
from eegdl.experiment.folder import is_the_users_own, with_first_line
from eegdl.experiment.methods import citations
from eegdl.experiment.methods.data import describe_data
from eegdl.experiment.methods.phrases import joined, names
from eegdl.experiment.methods.preprocessing import describe_preprocessing
from eegdl.experiment.methods.protocol import describe_protocol
from eegdl.experiment.methods.training import csp_has_pool, describe_training
from eegdl.experiment.methods.voters import describe_voters
from eegdl.files import write_text
from eegdl.metrics.results import Evaluation
from eegdl.versions import installed_versions

_PACKAGE_NAMES = {
    "python": "Python",
    "torch": "PyTorch",
    "lightning": "Lightning",
    "mne": "MNE-Python",
    "numpy": "NumPy",
    "scipy": "SciPy",
    "optuna": "Optuna",
}


def _seeds(first: int, count: int) -> str:
    if count == 1:
        return f"The random seed was {first}."
    return f"The random seeds were {first} to {first + count - 1}."


def _describe_model(experiment: Experiment, entry: Entry) -> list[str]:
    config = entry.spec.config
    cleaned = experiment.cleaned(entry)
    spec = Preprocessor(config, Signal.of(cleaned.trials)).spec
    return [
        *describe_preprocessing(experiment, entry, cleaned, spec),
        describe_voters(config, spec, csp_has_pool(experiment, entry)),
        *describe_training(experiment, entry, kept_share=len(cleaned.trials) / len(entry.task.trials)),
        _seeds(config.seed, experiment.asked.evaluation.seeds if experiment.command == "evaluate" else 1),
    ]


def _software(experiment: Experiment, evaluation: Evaluation) -> str:
    networks = [network for entry in experiment.models.values() for network in entry.spec.config.networks.values()]
    is_used = {
        "lightning": bool(networks),
        "braindecode": any(network.module.startswith("braindecode:") for network in networks),
        "optuna": bool(evaluation.tuning),
    }
    versions = installed_versions()
    own_version = versions.pop("eegdl")
    libraries = [
        f"{_PACKAGE_NAMES.get(package, package)} {version}"
        for package, version in versions.items()
        if is_used.get(package, True)
    ]
    return f"The analysis used eegdl {own_version} (@eegdl), with {joined(libraries)}."


def _paragraphs(experiment: Experiment, evaluation: Evaluation) -> Iterator[list[str]]:
    """Yield the sentences of each paragraph. In a comparison, what is not true of all models stands by their names."""
    data = list(describe_data(experiment))
    scoring = [*describe_protocol(experiment, evaluation), _software(experiment, evaluation)]
    by_model = {name: _describe_model(experiment, entry) for name, entry in experiment.models.items()}
    first, *others = by_model.values()
    if not others:
        yield [*data, *first, *scoring]
        return
    shared = [sentence for sentence in first if all(sentence in other for other in others)]
    yield [*data, f"We compared {len(by_model)} models on the same splits: {names(by_model)}.", *shared]
    for name, sentences in by_model.items():
        own = [sentence for sentence in sentences if sentence not in shared]
        if own:
            yield [f"**Model {markdown_text(name)}**:", *own]
    yield scoring


def write_methods(folder: Path, experiment: Experiment, evaluation: Evaluation) -> None:
    """Write `methods.md` and `references.bib` into `folder`."""
    text = "\n\n".join(" ".join(sentences) for sentences in _paragraphs(experiment, evaluation))
    keys = citations.cited_keys(text)
    references = "".join(f"- `{key}`: {citations.full_reference(key)}\n" for key in keys)
    page = f"# Methods\n\n{citations.with_authors_and_years(text)}\n\n## References\n\n{references}"
    texts = {"methods.md": page, "references.bib": "\n".join(citations.entries()[key] for key in keys)}
    for name, content in texts.items():
        if is_the_users_own(folder / name):
            warn(f"{folder / name} is your own file, or edited, so it is left as it is. Remove it for a new one.")
        else:
            write_text(folder / name, with_first_line(name, content))
