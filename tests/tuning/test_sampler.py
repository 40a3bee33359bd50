import numpy as np
import optuna
import pytest
from hypothesis import given
from hypothesis import strategies as st
from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution

from eegdl.tuning import BGASampler
from eegdl.tuning.samplers import SAMPLERS
from eegdl.tuning.unit_cube import from_unit, to_unit

optuna.logging.set_verbosity(optuna.logging.ERROR)
KINDS = [
    FloatDistribution(-1, 3), FloatDistribution(1e-4, 1, log=True), FloatDistribution(0, 1, step=0.25),
    IntDistribution(2, 20, step=3), IntDistribution(1, 64, log=True), CategoricalDistribution(["a", None, 3]),
]  # fmt: skip


def cost(trial):
    x, rate = trial.suggest_float("x", -10, 10), trial.suggest_float("rate", 1e-5, 1, log=True)
    n, kind = trial.suggest_int("n", 0, 20), trial.suggest_categorical("kind", ["a", "b", "c"])
    return (x - 7) ** 2 + abs(rate - 1e-3) * 10 + abs(n - 3) + (kind != "c")


@given(st.sampled_from(KINDS), st.floats(0, 1))
def test_any_point_of_the_cube_is_a_legal_value(kind, unit):
    value = from_unit(kind, unit)
    assert kind._contains(kind.to_internal_repr(value)) and from_unit(kind, to_unit(kind, value)) == pytest.approx(
        value
    )


@pytest.mark.parametrize(("direction", "sign"), [("minimize", 1), ("maximize", -1)])
def test_it_beats_random_search_in_both_directions(direction, sign):
    def best(sampler):
        study = optuna.create_study(direction=direction, sampler=sampler)
        study.optimize(lambda trial: sign * cost(trial), 120)
        return sign * study.best_value

    assert (
        sum(best(BGASampler(seed=s)) for s in range(3))
        < sum(best(optuna.samplers.RandomSampler(s)) for s in range(3)) / 2
    )


def test_a_resumed_study_goes_on_as_if_never_stopped():
    whole, parts = (optuna.create_study(sampler=BGASampler(seed=1)) for _ in range(2))
    whole.optimize(cost, 30)
    for _ in range(3):
        parts.sampler = BGASampler(seed=1)
        parts.optimize(cost, 10)
    assert [t.params for t in parts.trials] == [t.params for t in whole.trials]
    assert len({tuple(t.params.values()) for t in parts.trials}) == 30


def test_failed_pruned_and_conditional_trials():
    def objective(trial):
        value = cost(trial) + (trial.suggest_float("extra", 0, 1) if trial.number % 2 else 0)
        if trial.params["x"] < 0:
            raise optuna.TrialPruned if trial.number % 2 else ValueError
        return value

    study = optuna.create_study(sampler=BGASampler(seed=0))
    study.optimize(objective, 100, catch=ValueError)
    assert len({t.state for t in study.trials}) == 3 and study.best_value < 3


@pytest.mark.parametrize("name", ["bga", "cmaes"])
def test_pruned_trials_and_choices_steer_the_search(name):
    def objective(trial):
        trial.report(cost(trial) + 30 * (trial.params["kind"] != "c"), 0)
        raise optuna.TrialPruned

    def later_costs(name, seed):
        study = optuna.create_study(sampler=SAMPLERS[name](seed=seed))
        study.optimize(objective, 70)
        return [(trial.intermediate_values[0], trial.params["kind"] == "c") for trial in study.trials[45:]]

    ours, random = (np.concatenate([later_costs(sampler, seed) for seed in range(4)]) for sampler in (name, "random"))
    assert np.median(ours[:, 0]) < np.median(random[:, 0]) / 2 and ours[:, 1].mean() > 0.5 > random[:, 1].mean()
