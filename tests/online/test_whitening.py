import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from eegdl.online import alignment
from eegdl.online.alignment import OnlineAlignment, Reference


def covariances(rng, count, size, rank):
    """Their power falls a thousandfold over the sources, as an EEG's does."""
    signals = rng.standard_normal((size, rank)) * np.logspace(0, -1.5, rank) @ rng.standard_normal((count, 2, rank, 99))
    return signals @ signals.swapaxes(-1, -2)


@given(st.integers(0, 99), st.sampled_from([16, 64]), st.sampled_from([1, 8, 64]), st.sampled_from([0.005, 0.01, 1.0]))
def test_products_give_the_whitener_of_a_decomposition(seed, size, rank, shrinkage):
    means = alignment._shrink(covariances(np.random.default_rng(seed), 1, size, rank), shrinkage)
    expected = alignment.whitener(means)
    np.testing.assert_allclose(
        alignment._newton_schulz_whitener(means, shrinkage), expected, atol=3e-4 * expected.max()
    )


def test_a_batch_that_threads_share_is_aligned_as_its_trials_are_one_by_one():
    rng = np.random.default_rng(0)
    reference, _ = Reference.fit(covariances(rng, 20, 64, 64), np.arange(20) % 2, 0.01)
    later = covariances(rng, 32, 64, 64)
    alone = OnlineAlignment(reference)
    expected = np.concatenate([alone.update(trial[None]) for trial in later])
    np.testing.assert_allclose(OnlineAlignment(reference).update(later), expected, atol=1e-4 * expected.max())
    assert not np.allclose(expected[-1], alone.start, atol=1e-2 * expected.max())
