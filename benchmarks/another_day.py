"""Coming back on another day: five ways to a model for today, each tested on the same later trials of today.

python -m benchmarks.another_day graz-2b         # cued, nine people
python -m benchmarks.another_day griver          # cued, one person
python -m benchmarks.another_day self-paced      # commands without cues, on `griver`

The old model is trained on all days before today, once. Nothing is fitted or chosen on the test trials.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import mne
import numpy as np
import torch

import eegdl
from benchmarks.saving import saved
from benchmarks.stateful import exported, on_trials
from benchmarks.tasks import data_folder, folds
from eegdl.data.opening.sources import open_recordings
from eegdl.data.options import ReadOptions
from eegdl.data.trials import concatenate
from eegdl.deploy.runtime import open_predictor
from eegdl.tasks.self_paced.fitting import decode_stretches
from eegdl.tasks.self_paced.scoring import event_scores
from eegdl.tasks.self_paced.stretches import find_stretches

WAYS = ("Old model", "Its alignment", "`--init`", "All days", "Today alone")

# For each later day: the amounts of today's calibration, in trials of each class.
AMOUNTS = {"graz-2b": {4: (10, 30), 2: (10, 30)}, "griver": {2: (10,), 3: (10, 20)}}
GRIVER_CLASSES = ["left", "right", "rest"]


def first_of_each_class(trials, amount):
    """Return the indices of each class's first trials, in the order of time."""
    return np.sort(np.concatenate([np.flatnonzero(trials.labels == name)[:amount] for name in trials.classes]))


def accuracy(probabilities, decoder, test):
    """Return it in %. Equal probabilities are no answer, and count as wrong."""
    is_answered = np.ptp(probabilities, 1) > 0
    is_right = decoder.classes_[probabilities.argmax(1)] == test.labels
    return 100 * float(np.mean(is_right & is_answered))


def cued_day(trials, day, amounts):
    """Return one person's accuracies, by amount and way. The test trials follow the largest calibration."""
    days = trials.origin.session.astype(int)
    earlier = trials[days < day]
    today = trials[days == day]
    test = today[first_of_each_class(today, max(amounts))[-1] + 1 :]

    def score(decoder, align=None):
        return accuracy(decoder.predict_proba(test, align=align), decoder, test)

    old = eegdl.Decoder().fit(earlier)
    by_amount = {}
    for amount in amounts:
        calibration = today[first_of_each_class(today, amount)]
        realigned = exported(old, stateful=True, calibrate=calibration)
        by_amount[amount] = {
            "Old model": score(old),
            "Its alignment": accuracy(on_trials(realigned, test), old, test),
            "`--init`": score(eegdl.Decoder().fit(calibration, init=old)),
            "All days": score(eegdl.Decoder().fit(concatenate([earlier, calibration]))),
            "Today alone": score(eegdl.Decoder().fit(calibration)),
        }
    return {"n_test": len(test), "not_aligned": score(old, align="none"), "by_amount": by_amount}


def mean_and_error(values, sign=""):
    """Return the mean over people, with its standard error if there are several."""
    mean = f"{np.mean(values):{sign}.1f}"
    if len(values) == 1:
        return mean
    return f"{mean} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.1f}"


def cued(task, out):
    people = {fold.name: concatenate([fold.train, fold.test]) for fold in folds(task)}
    print(f"| Day | Today's trials a class | Test trials | | {' | '.join(WAYS)} |")
    for day, amounts in AMOUNTS[task].items():
        results = [
            saved(out / f"day-{day}_sub-{name}.json", cued_day, trials, day, amounts) for name, trials in people.items()
        ]
        n_test = sum(result["n_test"] for result in results)
        for amount in amounts:
            by_way = {way: np.array([result["by_amount"][str(amount)][way] for result in results]) for way in WAYS}
            means = [f"{by_way[way].mean():.1f}" for way in WAYS]
            print(f"| {day} | {amount} | {n_test} | Accuracy | {' | '.join(means)} |")
            for baseline in ("Old model", "All days"):
                gains = [mean_and_error(by_way[way] - by_way[baseline], "+") for way in WAYS]
                print(f"| | | | Against: {baseline} | {' | '.join(gains)} |")
        not_aligned = np.mean([result["not_aligned"] for result in results])
        print(f"Day {day}, the old model with --align none: {not_aligned:.1f}", flush=True)


def griver_runs(day):
    return sorted(data_folder().glob(f"griver/*_ses-{day}_*.fif"))


def cut_after(run, n_cues, folder):
    """Save the run's parts before and after the last moment to answer that many cues, and return the two files."""
    raw = mne.io.read_raw_fif(run)
    last_cue = raw.annotations[n_cues - 1]
    edge = last_cue["onset"] - raw.first_time + last_cue["duration"] + 1
    before = folder / "before" / run.name
    after = folder / "after" / run.name
    before.parent.mkdir()
    after.parent.mkdir()
    raw.copy().crop(tmax=edge, include_tmax=False).save(before)
    raw.copy().crop(tmin=edge).save(after)
    return before, after


def scores_of_export(path, test):
    """Return the event scores of a plain export. No public call scores a model without training it."""
    options = ReadOptions(classes=GRIVER_CLASSES)
    stretches = find_stretches(open_recordings([test], options), options)
    return event_scores(decode_stretches(open_predictor(path), stretches))


def self_paced_day(day, amounts):
    """Return the event scores, by amount and way.

    Today's first run, or its first part, calibrates. The second run is the test, or else the rest of the first.
    """
    earlier = [run for past in range(1, day) for run in griver_runs(past)]
    today = griver_runs(day)
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        first_half, second_half = cut_after(today[0], 10 * len(GRIVER_CLASSES), folder)
        calibrations = {10: first_half, 20: today[0]}
        test = today[1] if len(today) > 1 else second_half

        def train(files, **settings):
            decoder = eegdl.Decoder("self-paced", settings={"data.classes": GRIVER_CLASSES, **settings})
            return eegdl.train(files, decoder, test=[test])

        old = train(earlier)
        old_file = folder / "old.eegdl"
        old.decoder.save(old_file)
        by_amount = {}
        for amount in amounts:
            calibration = calibrations[amount]
            realigned = eegdl.export(old, folder / f"realigned-{amount}.onnx", calibrate=[calibration])
            by_amount[amount] = {
                "Old model": old.commands,
                "Its alignment": scores_of_export(realigned.path, test),
                "`--init`": train([calibration], **{"data.init": str(old_file)}).commands,
                "All days": train([*earlier, calibration]).commands,
                "Today alone": train([calibration]).commands,
            }
    return by_amount


def self_paced(out):
    print("| Day | Today's cues a class | Way | Cues | Right | Wrong | False a minute | Idle minutes | Luck |")
    for day, amounts in AMOUNTS["griver"].items():
        for amount, by_way in saved(out / f"day-{day}.json", self_paced_day, day, amounts).items():
            for way, scores in by_way.items():
                print(
                    f"| {day} | {amount} | {way} | {scores['n_cues']} | {scores['right']:.0%} | {scores['wrong']:.0%} "
                    f"| {scores['false_per_minute']:.1f} | {scores['idle_minutes']:.1f} "
                    f"| {scores['chance']['luck']:.0%} |",
                    flush=True,
                )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("task", choices=[*AMOUNTS, "self-paced"])
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results" / "another-day")
    args = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    mne.set_log_level("ERROR")
    if args.task == "self-paced":
        self_paced(args.out / args.task)
    else:
        cued(args.task, args.out / args.task)


if __name__ == "__main__":
    main()
