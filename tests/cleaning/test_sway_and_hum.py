"""Sway, hum and an amplifier that settles change neither a model's answers nor a recording's unit."""

import json
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import eegdl
from eegdl import Decoder, EegdlError, EegdlWarning
from eegdl.data.preprocessing.nuisance import nuisance_basis, without_sway_and_hum
from eegdl.online.decoder import OnlineDecoder, OnlineOptions
from eegdl.online.faults import Fault
from tests.builders import FAST, QUICK, as_raw, metrics, with_pauses, write_raw


def sway(shape, sfreq, volts=5e-3, seed=0):
    """On offsets of tens of mV."""
    rng = np.random.default_rng(seed)
    hertz, phase, offset = (rng.uniform(*span, (*shape[:-1], 1)) for span in ((0.05, 0.5), (0, 6), (-0.05, 0.05)))
    return offset + volts * np.sin(2 * np.pi * hertz * np.arange(shape[-1]) / sfreq + phase)


def hum(shape, sfreq, volts=5e-3, hertz=50.02):
    gains = np.random.default_rng(1).uniform(0.5, 1.5, (*shape[:-1], 1))
    return volts * gains * np.sin(2 * np.pi * hertz * np.arange(shape[-1]) / sfreq)


def settling(shape, sfreq):
    return np.resize([0.1, -0.1], (shape[0], 1)) * np.exp(-np.arange(shape[1]) / (0.2 * sfreq))


def jolts(shape, sfreq):
    return np.random.default_rng(0).normal(0, 0.1, shape) * (np.arange(shape[1]) // sfreq % 20 == 0)


def plus(trials, dirt):
    return replace(trials, data=(trials.data + dirt(trials.shape, trials.sfreq)).astype(np.float32))


def dirty(raw, dirt):
    return raw.apply_function(lambda x: x + dirt(x.shape, raw.info["sfreq"]), channel_wise=False)


@given(st.floats(0.5, 10), st.sampled_from([100, 125, 250, 1000]), st.floats(0, 0.5), st.floats(0, 6))
def test_any_sway_goes_and_the_band_stays(seconds, sfreq, hertz, phase):
    time = np.arange(round(seconds * sfreq)) / sfreq
    assert without_sway_and_hum(np.sin(2 * np.pi * hertz * time + phase), sfreq).std() < 2e-4
    rhythm = np.sin(2 * np.pi * 12 * time + phase)
    assert without_sway_and_hum(rhythm, sfreq) @ rhythm > 0.8 * rhythm @ rhythm


def test_a_line_at_the_nyquist_frequency_takes_nothing_else_with_it():
    basis = nuisance_basis(300, 100.0001, None, (50.0,))
    assert np.abs(basis.T @ np.sin(2 * np.pi * 0.25 * np.arange(300))).max() < 0.5


@pytest.mark.parametrize("dirt", [sway, hum])
@pytest.mark.parametrize("model", ["default", "csp-lda", "prior", "an-csp", "wavelet-svm", "braindecode:EEGNet"])
def test_every_kind_of_model_answers_as_without_it(easy, model, dirt, quietly):
    decoder = Decoder(model, settings=QUICK).fit(easy[:60])
    np.testing.assert_allclose(
        decoder.predict_proba(plus(easy[60:], dirt)), decoder.predict_proba(easy[60:]), atol=0.03
    )


@pytest.mark.parametrize("dirt", [sway, hum])
def test_training_is_as_without_it(easy, dirt, quietly):
    clean, spoilt = (Decoder("tangent-space").fit(trials) for trials in (easy[:60], plus(easy[:60], dirt)))
    np.testing.assert_allclose(spoilt.predict_proba(easy[60:]), clean.predict_proba(easy[60:]), atol=0.02)


def test_sway_survives_no_change_of_rate(easy):
    decoder, faster = Decoder("tangent-space").fit(easy[:60].resample(80)), easy[60:].resample(250)
    np.testing.assert_allclose(decoder.predict_proba(plus(faster, sway)), decoder.predict_proba(faster), atol=0.02)


def test_a_band_that_starts_lower_keeps_the_slow_waves(easy):
    settings = {"filterbank.bands": [[0.1, 30]], "cleaning.sway": 0.4}
    with pytest.warns(EegdlWarning, match=r"cleaning\.sway has no effect"):
        slow = Decoder("csp-lda", settings=settings).fit(easy).model_.ensemble.preprocessor.nuisance
    wave = np.sin(2 * np.pi * 0.4 * np.arange(375) / 125)
    assert np.linalg.norm(wave @ slow.numpy()) < 0.7 * np.linalg.norm(wave)


def test_sliding_windows_and_commands_pass_over_sway(cli):
    for name, seed in (("first", 0), ("later", 1)):
        write_raw(Path(f"{name}_raw.fif"), with_pauses(seed))
    cli("train", "first_raw.fif", "--self-paced", *FAST, "--out", "run")
    clean, swaying = (
        [command[:2] for command in eegdl.CommandDecoder("run").push(raw.get_data())]
        for raw in (with_pauses(1), dirty(with_pauses(1), sway))
    )
    assert swaying == clean and len(clean) >= 10


@pytest.mark.parametrize("dirt", [sway, hum, settling, jolts])
def test_no_unit_is_changed_or_blamed(cli, easy, runs, dirt):
    path = write_raw(Path("dirty_raw.fif"), dirty(as_raw(easy[60:]), dirt))
    (found,), (clean,) = (json.loads(cli("inspect", file, "--json").out) for file in (path, runs[3]))
    assert found["amplitude_uv"] == pytest.approx(clean["amplitude_uv"], rel=0.1)
    assert [("hum at 50 Hz" in warning) for warning in found["warnings"]] == [True] * (dirt is hum)
    for words in (["train", *runs[:3], "--test", path], ["evaluate", *runs[:3], path]):
        assert "unit" not in cli(*words, *FAST, "--out", "run", "--overwrite").err
        assert metrics("run")["accuracy"] > 0.9
    signal = dirty(as_raw(easy[60:]), dirt).get_data()
    np.save("bare.npy", 1e6 * signal)
    assert json.loads(cli("inspect", "bare.npy", "--sfreq", 125, "--json").out)[0]["unit"] == "µV"


@pytest.mark.parametrize("dirt", [sway, hum, settling, jolts])
def test_a_stream_without_a_unit_finds_it(easy, dirt):
    model, raw = Decoder("tangent-space").fit(easy[:60]).model_, dirty(as_raw(easy[60:]), dirt)
    decoder = OnlineDecoder(model, raw.ch_names, 125, None, OnlineOptions())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        faults = [decision.code for decision in decoder.push(1e6 * raw.get_data())]
    assert decoder.scale == 1e-6 and Fault.SCALE not in faults and faults.count(Fault.NONE) > 0.75 * len(faults)
    assert any("hum at 50 Hz" in str(warning.message) for warning in caught) == (dirt is hum)


@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_a_wrong_unit_is_still_refused_under_hum(easy, factor, quietly):
    decoder = Decoder("csp-lda").fit(plus(easy[:60], hum))
    with pytest.raises(EegdlError, match="unit is probably wrong"):
        decoder.predict(replace(easy[60:], data=factor * easy.data[60:]))
