import mne
import numpy as np
import pytest

from eegdl.live.cues import cues_of
from eegdl.live.signal_check import check_signal, places_on_the_head

TIME = np.arange(500) / 125
NOISE = np.random.default_rng(0).standard_normal(500)


@pytest.fixture
def headset(real):
    raw = mne.io.read_raw(real / "peterson" / "sub-02_ses-1_run-1_raw.fif", verbose="error").pick("eeg")
    return raw.get_data(start=5000, stop=5500), raw.ch_names


@pytest.mark.parametrize(
    ("spoil", "state", "advice"),
    [
        (lambda x: x + 0.03 + 2e-3 * np.sin(2 * np.pi * 0.2 * TIME), "good", None),
        (lambda x: 0 * x, "flat", "Flat at C3"),
        (lambda x: np.nan * x, "flat", "Flat at C3"),
        (lambda x: np.minimum(0.1875, x + 0.19 + 0.01 * np.sin(TIME)), "flat", "Flat at C3"),
        (lambda x: x + 1e-4 * NOISE, "noisy", "Noisy at C3"),
        (lambda x: x + 5e-4 * np.sin(2 * np.pi * 50 * TIME), "noisy", "Mains hum at C3"),
    ],
    ids=["sway", "flat", "nan", "railed", "noisy", "hum"],
)
def test_one_failed_electrode_of_a_real_headset_is_named_with_what_to_do(headset, spoil, state, advice):
    eeg, channels = headset
    eeg[channels.index("C3")] = spoil(eeg[channels.index("C3")])
    check = check_signal(eeg, 125, channels, {})
    assert {electrode.name: electrode.state for electrode in check.electrodes} == dict.fromkeys(channels, "good") | {
        "C3": state
    }
    assert [line.partition(":")[0] for line in check.advice] == ([advice] if advice else [])


def test_noise_everywhere_points_to_the_reference(headset):
    eeg, channels = headset
    (advice,) = check_signal(eeg + 3e-4 * NOISE, 125, channels, {}).advice
    assert "reference" in advice


def test_electrodes_lie_where_they_are_on_the_head():
    places = places_on_the_head(["Cz", "C3", "T8", "Fpz", "EEG5"])
    np.testing.assert_allclose(list(places.values()), [(0, 0), (-0.4, 0), (0.8, 0), (0, 0.8)], atol=0.13)


def test_each_movement_and_lip_shape_has_its_own_picture_and_other_names_none():
    cues = cues_of(["left_hand", "Right", "feet", "both fists", "tongue", "rest", "lips-a", "lips-m", "subtract"])
    assert len({cue.outline for cue in cues.values()}) == len({cue.drawing for cue in cues.values()}) == 9
    assert not cues["subtract"].outline
    assert cues_of(["A", "M"])["A"].outline == cues["lips-a"].outline
    assert not any(cue.outline for cue in cues_of(["A", "B", "left foot", "right foot"]).values())
