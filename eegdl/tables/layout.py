"""Lays a block out as a paper does, in plain text: models by subjects, any calibration curve, and paired tests."""

import re
from collections.abc import Iterator, Sequence
from statistics import mean, stdev
from typing import NamedTuple

from eegdl.errors import listing
from eegdl.metrics.scores import interval_of_the_mean
from eegdl.tables.blocks import Block, ModelRows, blocks_of
from eegdl.tables.runs import FinishedRun

NOTHING = "–"
_SMALLEST_P = 0.001


class Table(NamedTuple):
    """n_names: so many cells at the start of each row are users' text, and the rest numbers."""

    caption: str
    header: list[str]
    rows: list[list[str]]
    n_names: int = 1


class Section(NamedTuple):
    """One block's tables."""

    title: str
    tables: list[Table]


def _number(value: float | None, form: str) -> str:
    return NOTHING if value is None else format(value, form)


def _percent(share: float | None) -> str:
    return NOTHING if share is None else f"{100 * share:.1f}"


def _mean_and_spread(shares: Sequence[float]) -> str:
    if len(shares) < 2:
        return _percent(shares[0] if shares else None)
    return f"{_percent(mean(shares))} ± {_percent(stdev(shares))}"


def _mean_over_subjects(model: ModelRows, score: str) -> float | None:
    by_subject = model.means(score)
    return mean(by_subject.values()) if by_subject else None


def _summary(model: ModelRows, block: Block) -> dict[str, str]:
    """Return the cells that follow a model's subjects, by their headings."""
    accuracies = list(model.means("accuracy").values())
    cells = {}
    if len(block.subjects) > 1:
        interval = interval_of_the_mean(accuracies)
        cells["Mean ± SD"] = _mean_and_spread(accuracies)
        cells["95% interval"] = " to ".join(map(_percent, interval)) if interval else NOTHING
    if any(len(other.means("accuracy", "seed")) > 1 for other in block.models):
        by_seed = list(model.means("accuracy", "seed").values())
        cells["Seeds"] = str(len(by_seed))
        cells["SD of seeds"] = _percent(stdev(by_seed) if len(by_seed) > 1 else None)
    if block.runs[0].is_self_paced:
        cells["False a minute"] = _number(_mean_over_subjects(model, "false_per_minute"), ".2f")
    else:
        cells["Kappa"] = _number(_mean_over_subjects(model, "kappa"), ".2f")
    n_parameters = max((row["parameters"] or 0 for row in model.rows), default=0)
    seconds = _mean_over_subjects(model, "train_seconds")
    cells["Parameters"] = _number(n_parameters or None, ",")
    cells["Training (s)"] = _number(seconds, ".2f" if (seconds or 0) < 1 else ".1f")
    return cells


def _caveats(block: Block) -> Iterator[str]:
    """Yield a sentence for each way in which the models were not tested alike, or not as they would be live."""
    not_live = [m.label for m in block.models if any(r["transductive"] or r["align"] == "session" for r in m.rows)]
    if not_live:
        yield f"Not valid live, as they saw all test trials without labels: {listing(not_live)}."
    if len({tuple(sorted(model.means("accuracy"))) for model in block.models}) > 1:
        yield "The means are over different subjects."
    for column, side in (("n_trials", "test"), ("n_train", "training")):
        counts = {(row["subject"], row[column]) for model in block.models for row in model.rows if row.get(column)}
        if len(block.runs) > 1 and len(counts) > len({subject for subject, _ in counts}):
            yield f"The runs differ in their numbers of {side} trials."


def _scores_table(block: Block) -> Table:
    summaries = [_summary(model, block) for model in block.models]
    rows = []
    for model, summary in zip(block.models, summaries, strict=True):
        by_subject = model.means("accuracy")
        rows.append([model.label, *(_percent(by_subject.get(name)) for name in block.subjects), *summary.values()])
    run = block.runs[0]
    sentences = [f"{'Cues right' if run.is_self_paced else 'Accuracy'} in % by subject"]
    sentences[0] += f", on the classes {listing(run.classes)}." if run.classes else "."
    if run.metrics["protocol"] == "calibration":
        sentences.append("These, and any tests, are after training on all earlier trials, not on a few shots.")
    if "Seeds" in summaries[0]:
        sentences.append("Each is the mean over the seeds.")
    if len(block.subjects) > 1:
        sentences.append("Mean, SD and interval are over subjects.")
    sentences += ["Parameters are those of networks, and the time is that of one fit.", *_caveats(block)]
    return Table(" ".join(sentences), ["Model", *block.subjects, *summaries[0]], rows)


def _curve_table(block: Block) -> Table:
    keys = {key for model in block.models for row in model.rows for key in row}
    shots = sorted(int(match[1]) for key in keys if (match := re.fullmatch(r"accuracy_(\d+)_shots", key)))
    rows = []
    for model in block.models if shots else []:
        by_shots = [list(model.means(f"accuracy_{count}_shots").values()) for count in shots]
        rows.append([model.label, *map(_mean_and_spread, by_shots)])
    caption = "Accuracy in % after so many training trials of each class, as mean ± SD over subjects."
    return Table(caption, ["Model", *map(str, shots)], rows)


def _p(value: float | None) -> str:
    if value is not None and value < _SMALLEST_P:
        return f"< {_SMALLEST_P}"
    return _number(value, ".3f")


def _tests_table(block: Block) -> Table:
    rows = []
    for test in block.tests():
        p_values = [_p(test["p"]), _p(test["p_holm"]), _p(test.get("p_t_test"))]
        rows.append([*test["models"], f"{100 * test['difference']:+.1f}", f"{test['n']} {test['unit']}", *p_values])
    caption = (
        f"Paired sign-flip tests, two-sided, with Holm's correction for {len(rows)} comparison(s). The difference is "
        "in points, and the paired t-test is not corrected."
    )
    return Table(caption, ["Model", "Against", "Difference", "Over", "p", "p (Holm)", "p (t-test)"], rows, n_names=2)


def section_of(block: Block) -> Section:
    tables = [_scores_table(block), _curve_table(block), _tests_table(block)]
    return Section(f"{block.data}, protocol {block.protocol}", [table for table in tables if table.rows])


def sections_of(runs: Sequence[FinishedRun]) -> list[Section]:
    """Return the tables of those runs that have a score."""
    scored = [run for run in runs if run.has_score]
    return [section_of(block) for block in blocks_of(scored)] if scored else []
