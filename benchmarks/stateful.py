"""Sets the stateful export beside its model, in ONNX Runtime alone.

python -m benchmarks.stateful tasks      # agreement on the seven tasks, and the accuracy of both kinds of export
python -m benchmarks.stateful dirty      # agreement on `peterson`, spoilt as in benchmarks.dirty; cued and self-paced
python -m benchmarks.stateful hour       # agreement over an hour of signal
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import mne
import numpy as np
import onnxruntime

import eegdl
from benchmarks import dirty
from benchmarks.tasks import TASKS, data_folder, folds
from eegdl.data.trials import concatenate
from eegdl.online.decoder import OnlineDecoder, OnlineOptions

_MOST_FOLDS = 9  # of a task


def exported(decoder: eegdl.Decoder, **options: object) -> onnxruntime.InferenceSession:
    settings = onnxruntime.SessionOptions()
    settings.intra_op_num_threads = 1
    settings.log_severity_level = 3
    with tempfile.TemporaryDirectory() as folder:
        return onnxruntime.InferenceSession(eegdl.export(decoder, Path(folder, "m.onnx"), **options).path, settings)


def run(session: onnxruntime.InferenceSession, windows: np.ndarray) -> dict[str, np.ndarray]:
    """Return each output but the state, for the windows of one session."""
    names = [output.name for output in session.get_outputs()]
    state = np.zeros(session.get_inputs()[1].shape, np.float32)
    steps = []
    for window in windows:
        outputs = session.run(None, {"eeg": np.ascontiguousarray(window, np.float32), "state": state})
        steps.append(dict(zip(names, outputs, strict=True)))
        state = steps[-1].pop("next_state")
    return {name: np.array([step[name] for step in steps]) for name in steps[0]}


def on_trials(session: onnxruntime.InferenceSession, trials: eegdl.Trials) -> np.ndarray:
    data = np.where(trials.marked_bad()[..., None], np.nan, trials.data)
    by_session = [run(session, data[index])["probabilities"] for index in trials.origin.sessions()]
    return np.concatenate(by_session)[np.argsort(np.concatenate(trials.origin.sessions()))]


def tasks() -> None:
    print("| Task | Trials | Largest difference | `eegdl predict` | Stateful | Plain |\n|---|---|---|---|---|---|")
    for task in TASKS:
        differences, hits = [], []
        all_folds = list(folds(task))
        for fold in all_folds[:: -(-len(all_folds) // _MOST_FOLDS)]:
            decoder = eegdl.Decoder().fit(fold.train)
            own = decoder.predict_proba(fold.test)
            stateful = on_trials(exported(decoder, stateful=True), fold.test)
            (plain,) = exported(decoder).run(None, {"eeg": np.array(fold.test.data)})
            differences.extend(np.abs(own - stateful).max(1))
            for_each = [
                (decoder.classes_[p.argmax(1)] == fold.test.labels) & (np.ptp(p, 1) > 0) for p in (own, stateful, plain)
            ]
            hits.extend(np.transpose(for_each))
        scores = " | ".join(f"{100 * share:.1f}" for share in np.mean(hits, 0))
        print(f"| `{task}` | {len(hits)} | {max(differences):.0e} | {scores} |", flush=True)


def on_a_stream(
    decoder: eegdl.Decoder, session: onnxruntime.InferenceSession, raws: list[mne.io.BaseRaw]
) -> np.ndarray:
    """Return a row for each window: the difference, whether the faults differ, a command fires, or those differ."""
    model = decoder.model_
    signal = model.info.signal
    volts = np.concatenate([raw.get_data(picks=list(signal.channels)) for raw in raws], 1).astype(np.float32)
    volts[np.isin(signal.channels, raws[0].info["bads"])] = np.nan
    online = OnlineDecoder(model, signal.channels, signal.sfreq, 1.0, OnlineOptions.for_commands(model.info))
    decisions = [decision for chunk in np.array_split(volts, len(raws) * 50, 1) for decision in online.push(chunk)]
    windows = np.lib.stride_tricks.sliding_window_view(volts, signal.n_samples, 1)[:, :: online.step_samples]
    found = run(session, windows.swapaxes(0, 1))
    commands = np.array([signal.classes.index(d.command.command) if d.command else -1 for d in decisions])
    differences = np.abs(found["probabilities"] - [d.probabilities for d in decisions]).max(1)
    other_fault = found["fault"] != [d.code for d in decisions]
    return np.column_stack([differences, other_fault, commands >= 0, commands != found["command"]])


def describe(rows: np.ndarray) -> str:
    over = np.sum(rows[:, 0] > 1e-3)
    faults, commands, other_commands = rows[:, 1:].sum(0)
    return f"{len(rows)} | {rows[:, 0].max():.0e} | {over} | {faults:.0f} | {other_commands:.0f} of {commands:.0f}"


def self_paced(person: int) -> eegdl.Decoder:
    return eegdl.train(sorted(data_folder().glob(f"peterson/sub-0{person}_*run-[12]_raw.fif")), "self-paced").decoder


def cut_trials(raw: mne.io.BaseRaw) -> eegdl.Trials:
    """Return a run's trials as an application would cut them, with NaN for the electrodes that are marked as bad."""
    volts = np.where(np.isin(raw.ch_names, raw.info["bads"])[:, None], np.nan, raw.get_data())
    rate = raw.info["sfreq"]
    starts = np.round((raw.annotations.onset + dirty.WINDOW[0]) * rate).astype(int)
    data = [volts[:, start : start + round(np.ptp(dirty.WINDOW) * rate)] for start in starts]
    return eegdl.Trials.from_array(data, sfreq=rate, channels=raw.ch_names, tmin=dirty.WINDOW[0])


def spoilt(n_people: int) -> None:
    cued = [eegdl.Decoder().fit(dirty.trials_of(runs[:2])) for runs in dirty.people()[:n_people]]
    paced = [self_paced(2 + number) for number in range(n_people)]
    files = {id(decoder): exported(decoder, stateful=True) for decoder in (*cued, *paced)}
    print("| Spoilt by | Largest in trials | Windows | Largest | Over 1e-3 | Other faults | Other commands |")
    for name, kind in dirty.KINDS.items():
        for label, strength in kind.strengths.items() if kind.in_test else ():
            largest, rows = 0.0, []
            for runs, for_trials, for_commands in zip(dirty.people(), cued, paced, strict=False):
                for test_run in runs[2:]:
                    kind.spoil(test_run, strength)
                trials = concatenate([cut_trials(test_run.raw) for test_run in runs[2:]])
                difference = for_trials.predict_proba(trials) - on_trials(files[id(for_trials)], trials)
                largest = max(largest, np.abs(difference).max())
                rows.append(on_a_stream(for_commands, files[id(for_commands)], [runs[2].raw]))
            print(f"| {name} {label} | {largest:.0e} | {describe(np.concatenate(rows))} |", flush=True)


def hour() -> None:
    decoder = self_paced(2)
    raws = [run.raw for runs in dirty.people() for run in runs][:9]
    rows = on_a_stream(decoder, exported(decoder, stateful=True), raws)
    print(f"{sum(raw.times[-1] for raw in raws) / 60:.0f} minutes | {describe(rows)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["tasks", "dirty", "hour"])
    parser.add_argument("--people", type=int, default=5, help="of `peterson`, for dirty")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    mne.set_log_level("ERROR")
    {"tasks": tasks, "dirty": lambda: spoilt(arguments.people), "hour": hour}[arguments.what]()


if __name__ == "__main__":
    main()
