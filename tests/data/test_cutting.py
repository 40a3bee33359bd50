"""What is dropped or refused when recordings are cut into trials."""

from pathlib import Path

import numpy as np
import pytest

from eegdl import EegdlError
from eegdl.data.clock import Clock
from eegdl.data.cutting import find_places
from eegdl.data.options import ReadOptions
from eegdl.data.reading import assemble
from eegdl.data.recording import Marker, from_continuous

SFREQ = 100
N_SAMPLES = 1000
CUES = [Marker(1.0, "left"), Marker(5.0, "right")]


def noise_recording(name="a", clock=SFREQ, **fields):
    volts = 1e-5 * np.random.default_rng(0).standard_normal((2, N_SAMPLES))
    return from_continuous(Path(name), volts, clock, ["C3", "C4"], **fields)


@pytest.mark.parametrize(("n_losses", "fault"), [(2, ""), (3, "with over 10% of their samples lost")])
def test_a_trial_is_dropped_if_its_short_losses_add_up_to_over_a_tenth(n_losses, fault):
    firsts = np.array([0, 120, 150, 180])[: n_losses + 1]
    starts = firsts / SFREQ + 0.08 * np.arange(n_losses + 1)  # each loss takes 8 of the window's 200 samples
    recording = noise_recording(clock=Clock.of_stretches(SFREQ, N_SAMPLES, firsts, starts))
    places = find_places(recording, CUES, (0, 2), keep_rejected=False)
    assert [place.fault for place in places] == [fault, ""]


def test_files_are_refused_if_they_differ_in_size_as_units_do():
    def joined(ratio):
        recordings = [noise_recording("small", level=1e-6), noise_recording("large", level=ratio * 1e-6)]
        return assemble(recordings, [CUES, CUES], ReadOptions(window=(0, 2)))

    assert len(joined(30)) == 4
    with pytest.raises(EegdlError, match="differ in scale: small has .* and large"):
        joined(1000)
