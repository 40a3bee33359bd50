"""`eegdl explain`: show which electrodes, frequencies and times a model uses."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from eegdl.cli import options
from eegdl.cli.printing import status_line, to_stderr, to_stdout
from eegdl.errors import EegdlError

if TYPE_CHECKING:
    import pandas as pd

    from eegdl.api.explanation import Explanation

# How each table begins, by which an earlier one is told from a recording.
_HEADER_STARTS = {
    "electrodes.csv": b"electrode,importance,signed_",
    "frequencies.csv": b"hertz,importance,signed_",
    "times.csv": b"seconds,importance,signed_",
    "bands.csv": b"band,electrode,signed_",
}


def _is_our_table(file: Path) -> bool:
    if file.name not in _HEADER_STARTS or not file.is_file():
        return False
    with file.open("rb") as handle:
        return handle.read(len(_HEADER_STARTS[file.name])) == _HEADER_STARTS[file.name]


def _earlier_files(folder: Path) -> list[Path]:
    """Return the files of an earlier explanation. Refuse a folder with any other, as tables may pass for recordings."""
    from eegdl.report.figure_files import FORMATS

    if not folder.exists():
        return []
    if not folder.is_dir():
        raise EegdlError(f"--out {folder} is a file. Give a folder.")
    files = [file for file in folder.iterdir() if not file.name.startswith(".")]
    figure_names = [f"{name}.{suffix}" for name in ("importance", "maps") for suffix in FORMATS]
    has_tables = _is_our_table(folder / "electrodes.csv")
    for file in files:
        if not (_is_our_table(file) or (has_tables and file.name in figure_names and file.is_file())):
            raise EegdlError(f"{folder} holds {file.name}, which is no part of an explanation. Give a new folder.")
    return files


def _csv(signed: "pd.DataFrame", importances: "pd.Series | None" = None) -> str:
    from eegdl.deploy.predictions import as_text

    table = signed.add_prefix("signed_")
    if importances is not None:
        table.insert(0, "importance", importances)
    table = table.rename(index=lambda label: as_text(label) if isinstance(label, str) else label)
    return str(table.to_csv(float_format="%.6g", lineterminator="\n"))


def _write(explanation: "Explanation", folder: Path, suffix: str) -> None:
    from eegdl.files import write_text
    from eegdl.report.figure_files import write_figure

    earlier_files = _earlier_files(folder)
    write_text(folder / "electrodes.csv", _csv(explanation.signed_electrodes, explanation.electrodes))
    write_text(folder / "frequencies.csv", _csv(explanation.signed_frequencies, explanation.frequencies))
    write_text(folder / "times.csv", _csv(explanation.signed_times, explanation.times))
    write_text(folder / "bands.csv", _csv(explanation.signed_bands))
    for name, figure in explanation.figures().items():
        write_figure(figure, folder / f"{name}.{suffix}")
    for file in earlier_files:
        if file.suffix not in (".csv", f".{suffix}"):  # it would show other numbers than the tables now hold
            file.unlink()


@options.with_shared(options.READING)
def explain(
    model: options.ModelPath,
    data: options.Data = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="A folder for the numbers and the figures.")] = None,
    figures: Annotated[str | None, Option(metavar="png|pdf|svg", help="The format of those figures (png).")] = None,
    voter: Annotated[str | None, Option(metavar="NAME", help="Explain one voter, in place of the vote.")] = None,
    align: options.Align = None,
    step: options.Step = None,
    fill_missing: options.FillMissing = False,
    device: options.Device = "cpu",
    trust: options.Trust = False,
    **shared: Any,
) -> None:
    """Show which electrodes, frequencies and times a model uses.

    MODEL is a run folder, model file or checkpoint. DATA is files, folders or globs, which are cut as for `predict`.
    They need no labels.
    """
    reading = options.read_options(shared, fill_missing)
    if not data:
        raise EegdlError("Give the recordings on which to explain the model after MODEL.")
    if figures is not None and out is None:
        raise EegdlError("--figures chooses the format of the figures in --out. Give that folder too.")
    if out:
        from eegdl.report.figure_files import check_format

        check_format("png" if figures is None else figures)
        _earlier_files(out)  # its errors, before any work

    with status_line("Loading the model..."):
        from eegdl.api.explanation import explain as explanation_of
        from eegdl.decoder.model_file import load_model
        from eegdl.decoder.sensitivity import voter_weights
        from eegdl.deploy.inputs import read_for

        fitted = load_model(model, trust, device)
    voter_weights(fitted, voter)  # its error, before any reading
    trial_sets = read_for(fitted.info, data, reading, step)
    for trials in trial_sets:
        for note in trials.notes:
            to_stderr(note)
    start = reading.window[0] if reading.window else None
    explanation = explanation_of(fitted, trial_sets, voter, align, fill_missing, start)
    to_stdout(str(explanation))
    if out:
        _write(explanation, out, figures or "png")
        to_stdout(f"Wrote the tables and figures in {out}")
