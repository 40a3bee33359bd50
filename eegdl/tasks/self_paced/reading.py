"""Reads continuous recordings for one self-paced model: their stretches, and the labelled windows in them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from eegdl.data.checks.seen import Seen
from eegdl.data.opening.dataset import Dataset
from eegdl.data.options import ReadOptions
from eegdl.data.pool import Pool
from eegdl.data.recording import UNKNOWN
from eegdl.data.splits import refuse_shared
from eegdl.data.trials import Trials
from eegdl.errors import EegdlError, listing, warn
from eegdl.tasks.base import Reading
from eegdl.tasks.self_paced.fitting import check_windows
from eegdl.tasks.self_paced.stretches import Stretch, find_stretches, windows_of


@dataclass(frozen=True)
class ContinuousData:
    """Whole recordings as stretches, with their labelled windows."""

    stretches: Sequence[Stretch]
    windows: Trials

    def describe(self) -> str:
        counts = Counter(cue.name for stretch in self.stretches for cue in stretch.cues)
        commands = self.windows.classes[1:]
        cues = listing(f"{name} {counts[name]}" for name in commands)
        minutes = sum(stretch.stop for stretch in self.stretches) / 60
        signal = f"{len(self.windows.channels)} channels, {self.windows.sfreq:g} Hz"
        return f"{minutes:.1f} minutes with cues ({cues}), {signal}"

    def unknown_to(self, known: Seen | None) -> list[Stretch]:
        """Return the recordings of which the model to start from has seen no window."""
        if known is None:
            return list(self.stretches)
        is_known = known.knows(self.windows)
        known_files = set(self.windows.origin.file[is_known].tolist())
        return [stretch for stretch in self.stretches if stretch.recording.name not in known_files]


def _with_training_classes(stretches: Sequence[Stretch], classes: Sequence[str], role: str) -> list[Stretch]:
    """Give cues the spelling of the training data's `classes`. Other cues are neither trained on nor scored.

    role: `test` or `pool`, for the warning.
    """
    spelling = {name.casefold(): name for name in classes}
    cue_names = {cue.name for stretch in stretches for cue in stretch.cues} - {UNKNOWN}
    foreign = sorted(name for name in cue_names if name.casefold() not in spelling)
    if foreign:
        warn(f"The {role} data has class {listing(foreign)}, which the training data lacks; it is left out.")
    renamed = []
    for stretch in stretches:
        cues = [cue._replace(name=spelling.get(cue.name.casefold(), UNKNOWN)) for cue in stretch.cues]
        renamed.append(replace(stretch, cues=cues))
    return renamed


class StretchReader:
    """Reads the training recordings first, and then the test recordings and the pool as those were read."""

    def __init__(self, dataset: Dataset, reading: Reading) -> None:
        assert reading.commands is not None
        has_cut_trials = any(trials is not None for trials in (dataset.trials, dataset.test, dataset.pool))
        if has_cut_trials or not reading.data.files:
            raise EegdlError(
                "A self-paced model learns from continuous recordings, as epochs lack the idle time between cues. Give "
                "the names of their files to eegdl.train, or to a command."
            )
        self.dataset = dataset
        self.reading = reading
        self.seconds = reading.commands.seconds
        self.cue_seconds = reading.commands.cue_seconds

    def _open(
        self, sources: Sequence[str], options: ReadOptions, channels: Sequence[str] | None, need_cues: bool = True
    ) -> tuple[list[Stretch], ReadOptions]:
        recordings, options = self.dataset.open(sources, options, channels)
        return find_stretches(recordings, options, self.cue_seconds, need_cues), options

    def training(self) -> ContinuousData:
        stretches, options = self._open(self.reading.data.files, self.reading.options(), self.reading.wanted_channels)
        windows = windows_of(stretches, self.seconds, options)
        check_windows(windows)
        return ContinuousData(stretches, windows.unmarked())

    def test(self, windows: Trials) -> ContinuousData | None:
        """Return the test recordings that go with the training `windows`, less those that the start model knows."""
        if not self.reading.data.test:
            return None
        options = self.reading.options().for_other_files().for_decoding(windows.channels, self.reading.fills)
        stretches, options = self._open(self.reading.data.test, options, None, need_cues=False)
        stretches = _with_training_classes(stretches, windows.classes, "test")
        test = ContinuousData(stretches, windows_of(stretches, self.seconds, options, step=self.seconds))
        refuse_shared(windows, test.windows)
        unknown = test.unknown_to(self.reading.known)
        known_names = listing((stretch.name for stretch in stretches if stretch not in unknown), 3)
        if not unknown:
            raise EegdlError(
                f"The --init model was trained on {known_names}, so the score would be inflated. Test on a recording "
                "that it has not seen."
            )
        if len(unknown) < len(stretches):
            warn(f"The --init model was trained on {known_names}, which would inflate the score, and is left out.")
        return replace(test, stretches=unknown)

    def pool(self, windows: Trials, test: Trials | None) -> tuple[Pool, str] | None:
        """Return the pool and its description, if there is one. It may be from another headset."""
        if not self.reading.data.pool:
            return None
        options = replace(self.reading.options().for_other_files(), channels=None)
        stretches, options = self._open(self.reading.data.pool, options, windows.channels)
        stretches = _with_training_classes(stretches, windows.classes + self.reading.inherited_classes, "pool")
        pool = ContinuousData(stretches, windows_of(stretches, self.seconds, options))
        run_windows = [windows]
        if test is not None:
            run_windows.append(test)
        return Pool.of(pool.windows, run_windows, self.reading.data.keep_namesakes), pool.describe()
