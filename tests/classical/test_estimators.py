import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import load_iris, make_circles
from sklearn.model_selection import RepeatedStratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import check_estimator

from eegdl import EegdlError, simulate
from eegdl.classical import BondGraphClassifier, ELMClassifier, draw_lip_cue, storage
from eegdl.classical.quality import fuzzy_change, trial_quality
from eegdl.classical.registry import build_estimator
from eegdl.classical.roots import root_intervals
from eegdl.classical.selection import Search
from eegdl.classical.spatial import ICA
from eegdl.data.lips import lip_contours


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("estimator", [ELMClassifier(), BondGraphClassifier(), BondGraphClassifier(linear=True)])
def test_scikit_learn_contract(estimator):
    results = check_estimator(estimator, on_fail=None)
    assert any(result["status"] == "passed" for result in results)
    assert [result["check_name"] for result in results if result["status"] == "failed"] == []


def test_bond_graph_on_iris():
    folds = RepeatedStratifiedKFold(n_splits=10, n_repeats=3, random_state=0)
    assert cross_val_score(BondGraphClassifier(), *load_iris(return_X_y=True), cv=folds).mean() >= 0.93


def test_only_the_piecewise_border_separates_rings():
    x, y = make_circles(200, noise=0.05, factor=0.4, random_state=0)
    linear, piecewise = (cross_val_score(BondGraphClassifier(linear=flag), x, y).mean() for flag in (True, False))
    assert linear < 0.75 < 0.95 < piecewise


@given(st.sets(st.integers(0, 11), min_size=1, max_size=6), st.floats(0.1, 0.9))
def test_root_intervals_hold_numpys_roots(cells, within):
    grid = np.linspace(-1, 1, 13)
    polynomial = np.poly(grid[sorted(cells)] + within / 6)
    found = root_intervals(np.polynomial.chebyshev.poly2cheb(polynomial[::-1]), grid)
    assert np.flatnonzero(found).tolist() == sorted(np.searchsorted(grid, np.roots(polynomial).real) - 1)


def test_search_finds_the_columns_that_carry_the_label():
    rng, y = np.random.default_rng(0), np.arange(120) % 2
    x = rng.standard_normal((120, 1, 20))
    x[:, 0, [3, 15]] += 1.5 * y[:, None]
    assert Search(groups=[(10, 1), (10, 1)]).fit(x, y).columns_.flatten().tolist() == [3, 15]


def test_search_keeps_the_trials_of_a_block_in_one_inner_fold():
    """Column 0 tells the blocks apart, and so their labels only if a block is split. Column 1 carries the label."""
    rng = np.random.default_rng(0)
    blocks = np.arange(180) // 30
    y = blocks % 2
    x = np.stack([blocks, y + 0.4 * rng.standard_normal(180)], -1)[:, None]
    assert Search(count=1).fit(x, y).columns_.item() == 0
    assert Search(count=1).fit(x, y, blocks).columns_.item() == 1


def test_ica_drops_a_blink_component():
    rng = np.random.default_rng(0)
    sources = rng.uniform(-1, 1, (20, 4, 300))
    sources[:, 0] = 50 * (rng.random((20, 300)) < 0.005)
    mixed = rng.standard_normal((4, 4)) @ sources
    cleaned = ICA().fit(mixed).transform(mixed)
    assert cleaned.shape[1] == 3 and np.abs(cleaned).max() < 4


def test_fuzzy_rules():
    assert fuzzy_change(np.array(0.0), np.array(0.0)) == pytest.approx(0, abs=1e-9)
    big, trusted, doubted = fuzzy_change(np.array([0.2, 0.2, 0.0]), np.array([0.9, 0.0, 0.9]))
    assert big == trusted > 0.85 > doubted == pytest.approx(2 / 3, abs=0.01)  # table 8: PB, PB and PM
    assert fuzzy_change(np.array(-0.2), np.array(-0.9)) == pytest.approx(-big)


def test_quality_rises_with_desynchronisation():
    strong, none = (trial_quality(simulate(40, depth=depth)).mean() for depth in (0.8, 0.0))
    assert strong > none + 0.15


def test_stored_estimators_may_hold_only_our_types():
    with pytest.raises(EegdlError, match="never stores"):
        storage.loads(storage.dumps(make_pipeline(FunctionTransformer(print))))


@pytest.mark.parametrize(
    ("field", "index"), [("children_left", 10**6), ("children_right", 0), ("feature", 4), ("feature", -1)]
)
def test_a_tree_with_a_wild_index_is_refused(field, index):
    estimator = build_estimator([], {"name": "tree"}, 100, 0).fit(*load_iris(return_X_y=True))
    getattr(estimator[-1].tree_, field)[0] = index
    with pytest.raises(EegdlError, match="damaged"):
        storage.loads(storage.dumps(estimator))


def test_lip_contours_meet_at_the_corners_and_a_is_the_open_one():
    (_, lower, upper), _ = lip_contours("M", n_points=9)  # at every quarter of the half width
    heights = [lower[0], upper[0], lower[4], upper[5], lower[8], upper[8]]
    np.testing.assert_allclose(heights, [0, 0, -0.3, 0.26, 0, 0], atol=1e-12)
    a, m = (np.ptp(draw_lip_cue(sound).axes[0].collections[1].get_paths()[0].vertices[:, 1]) for sound in "AM")
    assert a > 10 * m
