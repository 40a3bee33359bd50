"""Defines `Evaluation`, which a scored run returns. Its JSON is `metrics.json`."""

from dataclasses import asdict, dataclass, field, fields
from typing import TYPE_CHECKING, Any

from eegdl.metrics.facts import RunFacts
from eegdl.metrics.scores import Scores
from eegdl.metrics.verdict import (
    beats_chance,
    commands_to_show,
    describe_events,
    describe_interval_over_subjects,
    interval_over_subjects,
)

if TYPE_CHECKING:
    import pandas as pd

    from eegdl.api.estimator import Decoder
    from eegdl.config.schema import Config
    from eegdl.decoder.model import Model

_NOT_IN_JSON = ("scores", "config", "fitted", "decoder", "facts")
_LEFT_OUT_IF_NONE = ("models", "comparisons", "untuned", "tuning", "calibration", "commands", "per_seed")


@dataclass(frozen=True, repr=False, eq=False)
class Evaluation:
    """What `train`, `evaluate` and `tune` return. Where several models were compared, it is the first one's.

    Attributes
    ----------
    scores : Scores or None
        All scores of `metrics.json`, such as `interval` and `confusion`. None if no trial could be held out.
    model : str
        The model's name.
    align : str
        How the test trials were aligned: `"none"`, `"online"` or `"session"`.
    protocol, tested_on : str
        What was held out, as a protocol's name and in words.
    n_trials, n_correct : int
        The number of test predictions, and of those that were right.
    per_fold : list of dict
        Each fold's scores. `folds` gives them as a table.
    per_subject : dict of dict
        Each subject's scores. `subjects` gives them as a table.
    per_seed : list of dict, or None
        With several seeds, each one's scores. The others are then means over the seeds; `commands` is the first seed's.
    eye_check, timing_check : dict or None
        How well eye movements alone, and windows at other times, tell the classes apart.
    selected : dict or None
        The electrodes and bands that the `select` settings chose.
    vouched : bool
        False if `init` has no record of its training trials, so that the test trials may be among them.
    transductive : bool
        True if the model trained on the test trials without their labels, so that the score is not valid live.
    models : dict of Evaluation, or None
        Each compared model's own.
    comparisons : list of dict, or None
        The paired tests between them.
    calibration : list of dict, or None
        With the protocol `"calibration"`, the score after each number of trials.
    untuned : dict or None
        Of `tune`, the scores of the first settings on the same test trials.
    tuning : dict or None
        Of `tune`, the study's history and what was kept.
    commands : dict or None
        The event scores of a self-paced model, which has no others. Each command's own are under `per_command`.
    data : str
        The trials, classes, channels, rate and window, in one line.
    notes, warnings : list of str
        The report's remarks, and all that the run has warned of.
    config : Config
        The settings as they ran.
    fitted : Model or None
        The internal model that `decoder` wraps.
    decoder : Decoder or None
        The final model of `train` and `tune`.
    facts : RunFacts or None
        What `eegdl.table` needs besides the scores.

    Examples
    --------
    >>> import eegdl
    >>> result = eegdl.evaluate(eegdl.simulate(40, depth=0.8), "tangent-space", protocol="runs")
    >>> result.accuracy > result.scores.chance_threshold > result.scores.chance
    True
    """

    scores: Scores | None
    model: str
    align: str
    protocol: str = "none"
    tested_on: str = "nothing"
    n_trials: int = 0
    n_correct: int = 0
    per_fold: list[dict[str, Any]] = field(default_factory=list)
    per_subject: dict[str, dict[str, Any]] = field(default_factory=dict)
    eye_check: dict[str, Any] | None = None
    timing_check: dict[str, Any] | None = None
    selected: dict[str, Any] | None = None
    vouched: bool = True
    transductive: bool = False
    models: "dict[str, Evaluation] | None" = None
    comparisons: list[dict[str, Any]] | None = None
    untuned: dict[str, Any] | None = None
    tuning: dict[str, Any] | None = None
    calibration: list[dict[str, Any]] | None = None
    commands: dict[str, Any] | None = None
    data: str = ""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    config: "Config | None" = None
    fitted: "Model | None" = None
    decoder: "Decoder | None" = None
    per_seed: list[dict[str, Any]] | None = None
    facts: RunFacts | None = None

    @property
    def accuracy(self) -> float | None:
        """The share of correct test predictions, from 0 to 1; None without a score."""
        return self.scores.accuracy if self.scores else None

    @property
    def balanced_accuracy(self) -> float | None:
        """The mean of each class's accuracy; None without a score."""
        return self.scores.balanced_accuracy if self.scores else None

    @property
    def kappa(self) -> float | None:
        """Cohen's kappa, which is 0 at chance and 1 without an error; None without a score."""
        return self.scores.kappa if self.scores else None

    @property
    def interval_over_subjects(self) -> list[float] | None:
        """The 95% interval for the mean over people of the accuracy, or of the cues right; None for one person."""
        return interval_over_subjects({"per_subject": self.per_subject, "commands": self.commands})

    @property
    def beats_chance(self) -> bool:
        """Whether guessing would reach the score less than one time in twenty."""
        if self.commands:
            return bool(self.commands["right"] > self.commands["chance"]["luck"])
        return self.scores is not None and beats_chance(asdict(self.scores))

    @property
    def folds(self) -> "pd.DataFrame":
        """The scores, with a row for each model and fold."""
        import pandas as pd

        rows = []
        for name, result in self._by_model().items():
            rows += [{"model": name, **fold} for fold in result.per_fold]
        return pd.DataFrame(rows)

    @property
    def subjects(self) -> "pd.DataFrame":
        """The scores, with a row for each subject."""
        import pandas as pd

        return pd.DataFrame([{"subject": name, **scores} for name, scores in self.per_subject.items()])

    def _by_model(self) -> "dict[str, Evaluation]":
        return self.models or {self.model: self}

    def headline(self) -> str:
        """Return the score in one line, with all that must be read beside it."""
        over_people = describe_interval_over_subjects({"per_subject": self.per_subject, "commands": self.commands})
        if self.commands:
            return describe_events(self.commands) + (f" (cues right: {over_people})" if over_people else "")
        scores = self.scores
        if scores is None:
            return "not known: no labelled trial could be held out"
        parts = [f"{scores.accuracy:.1%}"]
        if scores.lopsided:
            parts.append(f"balanced {scores.balanced_accuracy:.1%}")
        if not self.beats_chance:
            parts.append("no better than chance")
        if not self.vouched:
            parts.append("cannot be vouched for")
        if self.transductive:
            parts.append("transductive and not valid live")
        low, high = scores.interval
        intervals = f"{low:.1%} to {high:.1%}"
        if over_people:
            intervals += f" over trials, {over_people}"
        return f"{', '.join(parts)} (95% interval {intervals}), kappa {scores.kappa:.2f}"

    def __repr__(self) -> str:
        headlines = []
        for name, result in self._by_model().items():
            headlines.append(f"{name}: {result.headline()}")
            for command, own in commands_to_show(result.commands or {}).items():
                headlines.append(f"{command}: {round(own['right'] * own['n_cues'])} of {own['n_cues']} cues right")
        tested_on = self.tested_on
        if not self.commands:
            tested_on += f", {self.n_trials} trials"
        return f"<Evaluation on {tested_on}. {'; '.join(headlines)}>"

    def to_json(self) -> dict[str, Any]:
        """Return the content of `metrics.json`.

        Returns
        -------
        dict
            Of plain numbers, text, lists and dicts.

        Examples
        --------
        >>> import eegdl
        >>> result = eegdl.train(eegdl.simulate(40, depth=0.8), "tangent-space")
        >>> result.to_json()["classes"]
        ['left', 'right']
        """
        content: dict[str, Any] = {"accuracy": None, "balanced_accuracy": None, "kappa": None}
        if self.scores:
            content = asdict(self.scores)
        for attribute in fields(self):
            key = attribute.name
            value = getattr(self, key)
            if key in _NOT_IN_JSON or (value is None and key in _LEFT_OUT_IF_NONE):
                continue
            content[key] = value
        content["interval_over_subjects"] = self.interval_over_subjects
        if self.models:
            content["models"] = {name: result.to_json() for name, result in self.models.items()}
        return content
