"""The commands that use a model: predict, export and stream."""

import sys
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from eegdl.cli import options as o
from eegdl.cli.printing import aside, command, meanwhile, say
from eegdl.errors import EegdlError, warn

if TYPE_CHECKING:
    from eegdl.online.decoder import Decision


@o.taking(o.READING)
def predict(
    model: o.ModelPath,
    data: o.Data = None,
    out: Annotated[Path | None, Option(metavar="FILE.csv", help="Where to write; by default, standard output.")] = None,
    align: o.Align = None,
    step: o.Step = None,
    device: o.Device = "cpu",
    trust: o.Trust = False,
    **shared: Any,
) -> None:
    """Predict each trial, or each step of a sliding window.

    MODEL is a run folder, model file, checkpoint or export. DATA is files, folders or globs. A window slides where
    there are no cues, or with --step.
    """
    options = o.read_options(shared)
    import numpy as np

    from eegdl.data.seen import UNVOUCHED
    from eegdl.deploy.inputs import read_for
    from eegdl.deploy.predictions import check_target, predictions_csv
    from eegdl.deploy.runtime import open_predictor
    from eegdl.files import write_text

    if not data:
        raise EegdlError("Give the recordings to predict after MODEL.")
    if out:
        check_target(out)
    with meanwhile("Loading the model..."):
        predictor = open_predictor(model, trust, device)
    known, tables, seen = predictor.info.signal.classes, [], []
    for trials in read_for(predictor.info, data, options, step):
        for note in trials.notes:
            aside(note)
        seen.append(predictor.info.seen.knows(trials, whole_blocks=False))
        tables.append((trials.origin, trials.labels, predictor.predict_proba(trials, align)))
    text = predictions_csv(known, tables)
    write_text(out, text) if out else sys.stdout.write(text)
    truth, predicted = (
        np.concatenate([t[1] for t in tables]),
        np.array(known)[np.concatenate([t[2] for t in tables]).argmax(1)],
    )
    scored, old = np.isin(truth, known), np.concatenate(seen)
    agreement = f"; {np.sum(truth == predicted)} of {scored.sum()} match their labels" if scored.any() else ""
    aside(
        f"Predicted {len(truth)} trials with alignment "
        f"{align or predictor.info.align}{agreement}.{f' Wrote {out}.' if out else ''}"
    )
    if old.any():
        new = scored & ~old
        rest = f" Of the others, {np.sum(truth[new] == predicted[new])} of {new.sum()} match." if new.any() else ""
        aside(f"{old.sum()} of the {len(old)} trials are known to the model from training, so this is no score.{rest}")
    elif not predictor.info.seen.complete and scored.any():
        warn(f"This model {UNVOUCHED}.")


@o.taking(o.READING)
def export(
    model: o.ModelPath,
    out: Annotated[Path, Option(metavar="FILE.onnx|FILE.pt2", help="The file to write.")],
    calibrate: Annotated[
        list[str] | None, Option(metavar="DATA", help="A new session to align to; needs no labels.")
    ] = None,
    trust: o.Trust = False,
    **shared: Any,
) -> None:
    """Write a model, preprocessing included, as ONNX or torch.export.

    MODEL is a run folder, model file or checkpoint.
    """
    options = o.read_options(shared)
    with meanwhile("Loading the model..."):
        from eegdl.decoder.model_file import load_model
        from eegdl.runs.export import run_export

        source = load_model(model, trust)
    aside(f"Exporting {source.info.model} and checking the result.")
    done = run_export(source, out, calibrate or None, options)
    say(f"Wrote {out}; it differs from the model by at most {done.difference:.1g}.")
    shape = f"batch x {len(done.channels)} channels x {done.n_samples} samples"
    say(f"Input     eeg: {shape}, in volts, at {done.sfreq:g} Hz")
    say(f"Output    probabilities of {', '.join(done.classes)}")
    say(f"Next      {command('predict', out)} DATA")


def _paced(decisions: Iterable["Decision"], speed: float, seconds: float | None) -> Iterator["Decision"]:
    start = time.monotonic()
    for decision in decisions:
        if seconds is not None and time.monotonic() - start > seconds:
            return
        if speed:
            time.sleep(max(0.0, start + decision.onset / speed - time.monotonic()))
        yield decision


@o.taking({name: o.READING[name] for name in ("channels", "sfreq", "unit", "axes")})
def stream(
    model: o.ModelPath,
    source: Annotated[str | None, Option(metavar="LSL_NAME", help="The Lab Streaming Layer stream to decode.")] = None,
    replay: Annotated[str | None, Option(metavar="FILE", help="A recording to play instead.")] = None,
    speed: Annotated[float, Option(metavar="X", min=0, help="Of a replay; 0 is as fast as possible.")] = 1.0,
    step: o.Step = None,
    smooth: Annotated[float, Option(metavar="0..1", help="The weight of earlier probabilities.")] = 0.0,
    threshold: Annotated[float, Option(metavar="0..1", help='Under this probability, answer "none".')] = 0.0,
    publish: Annotated[str, Option(metavar="LSL_NAME", help="The name of the outgoing stream; '' for none.")] = "eegdl",
    wait: Annotated[float, Option(metavar="SECONDS", min=0.1, help="How long to look for the source at first.")] = 10.0,
    duration: Annotated[float | None, Option(metavar="SECONDS", help="Stop after this time.")] = None,
    align: o.Align = None,
    device: o.Device = "cpu",
    trust: o.Trust = False,
    **shared: Any,
) -> None:
    """Decode a live stream or a replay, and publish the probabilities.

    MODEL is a run folder, model file, checkpoint or export. For a source without channel names, --channels names
    them all, in order.
    """
    reading = o.read_options(shared)
    from eegdl.data.sources import open_recordings
    from eegdl.deploy.runtime import open_predictor
    from eegdl.online import decoder as online
    from eegdl.online import lsl

    if (source is None) == (replay is None):
        raise EegdlError("Give either --source LSL_NAME or --replay FILE.")
    with meanwhile("Loading the model..."):
        predictor = open_predictor(model, trust, device)
    classes, options = (
        predictor.info.signal.classes,
        online.OnlineOptions(online.DEFAULT_STEP if step is None else step, align, smooth, threshold),
    )
    if source is not None:
        decisions = lsl.listen(
            predictor,
            source,
            options,
            channels=reading.channels,
            unit=reading.unit,
            sfreq=reading.sfreq,
            wait=wait,
            seconds=duration,
            tell=aside,
        )
    else:
        played = (online.replay(predictor, recording, options) for recording in open_recordings(str(replay), reading))
        decisions = (decision for part in played for decision in _paced(part, speed, duration))
    try:
        publisher = lsl.Publisher(publish, classes) if publish else None
    except EegdlError as error:
        if source is not None:
            raise
        publisher = None
        warn(f"Probabilities are not published. {error}")
    try:
        for decision in decisions:
            if publisher:
                publisher.publish(decision)
            shares = " ".join(f"{name} {p:.4f}" for name, p in zip(classes, decision.probabilities, strict=True))
            remark = decision.fault or (f"skipped {decision.skipped} to catch up" if decision.skipped else "")
            say(
                f"{decision.onset:8.2f} s  {decision.label:{max(4, *map(len, classes))}}  "
                f"{shares}{f'  ({remark})' if remark else ''}"
            )
    except KeyboardInterrupt:
        aside("Stopped.")
