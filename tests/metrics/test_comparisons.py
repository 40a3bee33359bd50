"""Comparisons of several models, on hits that are made up."""

import numpy as np
import pytest

from eegdl.metrics.comparisons import Hits, compare


def hits(n_right, n_subjects=1):
    trials = np.arange(12)
    return Hits(trials < n_right, trials % n_subjects, trials, "trials")


def test_holms_correction_scales_each_p_by_its_rank_and_keeps_their_order():
    tests = compare({"a": hits(0), "b": hits(5), "c": hits(10)})
    assert [test["models"] for test in tests] == [["a", "b"], ["a", "c"], ["b", "c"]]
    assert [test["p"] for test in tests] == pytest.approx([2 / 32, 2 / 1024, 2 / 32])
    assert [test["p_holm"] for test in tests] == pytest.approx([4 / 32, 6 / 1024, 4 / 32])


@pytest.mark.parametrize(("n_subjects", "unit", "n_units"), [(5, "trials", 12), (6, "subjects", 6)])
def test_from_six_subjects_on_they_are_the_units(n_subjects, unit, n_units):
    (test,) = compare({"a": hits(2, n_subjects), "b": hits(10, n_subjects)})
    assert (test["unit"], test["n"]) == (unit, n_units)
