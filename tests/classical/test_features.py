import numpy as np
import pytest
import pywt
from scipy import linalg, signal, stats

from eegdl.classical import features as f

X = np.random.default_rng(0).standard_normal((2, 3, 400)).cumsum(-1) / 10
ROW, N = X[1, 2], 400


def test_time_features():
    def weight(i, outside):
        return 1 if 0.25 * N <= i <= 0.75 * N else outside

    steps = [ROW[i + 1] - ROW[i] for i in range(N - 1)]
    expected = [
        sum(abs(ROW)),
        sum(abs(ROW)) / N,
        sum(weight(i, 0.5) * abs(v) for i, v in enumerate(ROW, 1)) / N,
        sum(weight(i, 4 * min(i, N - i) / N) * abs(v) for i, v in enumerate(ROW, 1)) / N,
        sum(ROW**2),
        sum(ROW**2) / (N - 1),
        *(abs(sum(ROW**d) / N) for d in (3, 4, 5)),
        np.linalg.norm(ROW) / N**0.5,
        sum(map(abs, steps)),
        sum(map(abs, steps)) / N,
        (sum(s * s for s in steps) / (N - 1)) ** 0.5,
        max(ROW),
        min(ROW),
        stats.tstd(ROW),
    ]
    np.testing.assert_allclose(f.time_features(X)[1, 2], expected)


def test_frequency_features():
    t = np.arange(N) / 100
    x = 1.2 * np.sin(2 * np.pi * 5 * t) + np.sin(2 * np.pi * 10 * t) + np.sin(2 * np.pi * 20 * t)
    np.testing.assert_allclose(f.frequency_features(x, 100), [10, 5, sum(x**2) / 2 / 201, sum(x**2) / 2])


def test_autoregression_solves_yule_walker():
    lags = np.correlate(ROW - ROW.mean(), ROW - ROW.mean(), "full")[N - 1 :]
    np.testing.assert_allclose(f.autoregression(X, 4)[1, 2], linalg.solve_toeplitz(lags[:4], lags[1:5]), atol=1e-6)


def test_higher_order_and_entropies():
    np.testing.assert_allclose(f.higher_order(X)[1, 2], [np.log(ROW.var()), stats.skew(ROW), stats.kurtosis(ROW)])
    expected = [stats.entropy(ROW**2), stats.entropy(abs(np.fft.rfft(ROW)) ** 2), np.log(ROW**2).mean()]
    np.testing.assert_allclose(f.entropies(X)[1, 2], expected)


def test_wavelet_and_spectrum():
    np.testing.assert_allclose(f.wavelet_coefficients(X)[1, 2], np.concatenate(pywt.wavedec(ROW, "db4", level=4))[:200])
    _, power = signal.periodogram(ROW, 1, nfft=500, detrend=False, return_onesided=False)
    np.testing.assert_allclose(f.power_spectrum(X, 100)[1, 2], power[:200], rtol=1e-6)


@pytest.mark.parametrize("sfreq", [128, 250, 512])
def test_rhythm_levels_follow_the_rate(sfreq):
    waves = np.sin(2 * np.pi * np.array([[11], [23]]) * np.arange(4 * sfreq) / sfreq)
    power = f.Rhythms(sfreq).transform(waves[:, None]).var(-1)  # (wave, rhythm)
    assert power[0, 0] > 4 * power[0, 1] and power[1, 1] > 4 * power[1, 0]
