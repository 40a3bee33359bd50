"""Reading continuous recordings for one self-paced model: their stretches, and the labelled windows in them."""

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
class Continuous:
    """Whole recordings as stretches, with their labelled windows."""

    stretches: Sequence[Stretch]
    windows: Trials

    def describe(self) -> str:
        names = [cue.name for stretch in self.stretches for cue in stretch.cues]
        cues = listing(f"{name} {names.count(name)}" for name in self.windows.classes[1:])
        minutes = sum(stretch.stop for stretch in self.stretches) / 60
        signal = f"{len(self.windows.channels)} channels, {self.windows.sfreq:g} Hz"
        return f"{minutes:.1f} minutes with cues ({cues}), {signal}"

    def unknown_to(self, known: Seen | None) -> list[Stretch]:
        """The recordings of which a model has seen no window."""
        if known is None:
            return list(self.stretches)
        files = set(self.windows.origin.file[known.knows(self.windows)].tolist())
        return [stretch for stretch in self.stretches if stretch.recording.name not in files]


def _with_classes(stretches: Sequence[Stretch], classes: Sequence[str], role: str) -> list[Stretch]:
    """Cues take the spelling of the training data's `classes`. Others are neither trained on nor scored."""
    spelling = {name.casefold(): name for name in classes}
    foreign = {cue.name for stretch in stretches for cue in stretch.cues if cue.name.casefold() not in spelling}
    if foreign - {UNKNOWN}:
        names = listing(sorted(foreign - {UNKNOWN}))
        warn(f"The {role} data has class {names}, which the training data lacks; it is left out.")
    return [
        replace(stretch, cues=[cue._replace(name=spelling.get(cue.name.casefold(), UNKNOWN)) for cue in stretch.cues])
        for stretch in stretches
    ]


class StretchReader:
    """Reads the training recordings first, and then the test recordings and the pool as those were read."""

    def __init__(self, dataset: Dataset, reading: Reading) -> None:
        assert reading.commands is not None
        if not reading.data.files or any(given is not None for given in (dataset.trials, dataset.test, dataset.pool)):
            raise EegdlError(
                "A self-paced model learns from continuous recordings, as epochs lack the idle time between cues. Give "
                "the names of their files to eegdl.train, or to a command."
            )
        self.dataset = dataset
        self.reading = reading
        self.seconds = reading.commands.seconds
        self.cue_seconds = reading.commands.cue_seconds

    def _open(
        self, sources: Sequence[str], options: ReadOptions, wanted: Sequence[str] | None, need_cues: bool = True
    ) -> tuple[list[Stretch], ReadOptions]:
        recordings, options = self.dataset.open(sources, options, wanted)
        return find_stretches(recordings, options, self.cue_seconds, need_cues), options

    def training(self) -> Continuous:
        stretches, options = self._open(self.reading.data.files, self.reading.options(), self.reading.wanted_channels)
        windows = windows_of(stretches, self.seconds, options)
        check_windows(windows)
        windows = windows.unmarked()
        return Continuous(stretches, windows)

    def test(self, windows: Trials) -> Continuous | None:
        if not self.reading.data.test:
            return None
        options = self.reading.options().for_other_files().for_decoding(windows.channels, self.reading.fills)
        stretches, options = self._open(self.reading.data.test, options, None, need_cues=False)
        stretches = _with_classes(stretches, windows.classes, "test")
        test = Continuous(stretches, windows_of(stretches, self.seconds, options, step=self.seconds))
        refuse_shared(windows, test.windows)
        unknown = test.unknown_to(self.reading.known)
        known = listing((stretch.name for stretch in stretches if stretch not in unknown), 3)
        if not unknown:
            raise EegdlError(
                f"The --init model was trained on {known}, so the score would be inflated. Test on a recording that it "
                "has not seen."
            )
        if len(unknown) < len(stretches):
            warn(f"The --init model was trained on {known}, which would inflate the score, and is left out.")
        return replace(test, stretches=unknown)

    def pool(self, windows: Trials, test: Trials | None) -> tuple[Pool, str] | None:
        """With its description. It may be from another headset."""
        if not self.reading.data.pool:
            return None
        options = replace(self.reading.options().for_other_files(), channels=None)
        stretches, options = self._open(self.reading.data.pool, options, windows.channels)
        stretches = _with_classes(stretches, windows.classes + self.reading.inherited_classes, "pool")
        pool = Continuous(stretches, windows_of(stretches, self.seconds, options))
        run = [windows] if test is None else [windows, test]
        return Pool.of(pool.windows, run, self.reading.data.keep_namesakes), pool.describe()
