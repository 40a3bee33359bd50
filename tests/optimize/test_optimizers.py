import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eegdl import EegdlError
from eegdl.optimize import BGA
from eegdl.optimize.subsets import OPTIMIZERS, best_subsets


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_each_closes_in_on_a_shifted_optimum_and_stays_in_the_box(name):
    optimum, search = np.array([3.0, -4, 1, 4.5, -2]), OPTIMIZERS[name]([-5] * 5, 5, seed=0)
    for _ in range(120):
        points = search.ask()
        assert np.abs(points).max() <= 5
        search.tell(np.square(points - optimum).sum(1))
    assert search.best[1] < 0.1


@given(st.floats(-1000, 1000), st.sampled_from([1, 2, 3, 4]))
def test_moving_box_and_optimum_together_changes_nothing(shift, model):
    def best(by):
        search = BGA([by - 5] * 4, by + 5, model=model, members=10, seed=1)
        return search.minimize(lambda x: np.square(x - by - 2).sum(1), 10)[0] - by

    np.testing.assert_allclose(best(shift), best(0.0), atol=1e-6)


def test_nan_counts_as_worst_and_a_wrong_count_is_refused():
    search = BGA([0], [1], members=3, seed=0)
    search.tell([np.nan, 2, np.nan])
    assert search.best[1] == 2
    with pytest.raises(EegdlError, match="3 values"):
        search.tell([1])


@pytest.mark.parametrize("size", [6, 30])
def test_best_subset_is_found(size):
    assert best_subsets(lambda choice: -sum(choice[0]), [(size, 3)], generations=60) == (
        (size - 3, size - 2, size - 1),
    )
