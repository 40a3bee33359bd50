"""Holds the data of a request: files, each opened once, and the trials that were given in their place."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from eegdl.data.electrodes.channels import lacking
from eegdl.data.opening.sources import open_recordings
from eegdl.data.options import ReadOptions
from eegdl.data.readers import is_array_file
from eegdl.data.recording import Recording
from eegdl.data.trials import Trials


@dataclass(eq=False)
class Dataset:
    """The open recordings from which any number of models and windows are cut.

    trials, test, pool, unlabelled: given in Python, in place of the files that a config names.
    """

    trials: Trials | None = None
    test: Trials | None = None
    pool: Trials | None = None
    unlabelled: Trials | None = None
    _opened: dict[tuple[str | None, ...], list[Recording]] = field(default_factory=dict, repr=False)

    @property
    def recordings(self) -> list[Recording]:
        """All the recordings that have been opened."""
        return [recording for recordings in self._opened.values() for recording in recordings]

    def with_bids_names(self) -> "Dataset":
        """Return it with the given trials' people and sessions as `--names bids` would have read them."""

        def renamed(trials: Trials | None) -> Trials | None:
            return replace(trials, origin=trials.origin.with_bids_names()) if trials else trials

        trials, test, pool, unlabelled = map(renamed, (self.trials, self.test, self.pool, self.unlabelled))
        return replace(self, trials=trials, test=test, pool=pool, unlabelled=unlabelled)

    def open(
        self, sources: Sequence[str], options: ReadOptions, wanted: Sequence[str] | None = None
    ) -> tuple[list[Recording], ReadOptions]:
        """Return the recordings, and the options to cut them with.

        Unless `options` name channels, they are cut with the `wanted` ones, or with their own if they are from
        another headset.
        """
        with_wanted = replace(options, channels=options.channels or wanted)
        key = (options.labels, options.names, *sources)
        is_new = key not in self._opened
        if is_new:
            self._opened[key] = open_recordings(sources, with_wanted)
        recordings = self._opened[key]
        if options.channels:
            return recordings, with_wanted
        is_other_headset = any(lacking(wanted or (), recording.names) for recording in recordings)
        if not is_other_headset:
            return recordings, with_wanted
        if is_new and any(is_array_file(recording.path) for recording in recordings):
            # The wrong number of channels has helped to tell an array's axes apart.
            self._opened[key] = open_recordings(sources, options)
        return self._opened[key], options
