"""A network's validation trials, its learning rate, its weight in the vote, and the pool's trials in its CSP."""

import pytest
import torch

from eegdl.config.catalog import load_config
from eegdl.config.schema import Csp
from eegdl.decoder.fitting import fit_model
from eegdl.training.trainer import Trainer
from eegdl.voters.inputs import InputSpec
from eegdl.voters.network_training import split_validation
from eegdl.voters.spatial import fit_filters
from eegdl.voters.training_set import TrainingSet

SPEC = InputSpec([(8, 30)], ("C3", "Cz", "C4"), 50, 100.0, ("left", "right"))


def noise(n_trials, seed):
    return torch.randn(n_trials, *SPEC.shape, generator=torch.Generator().manual_seed(seed))


def in_blocks_of_four(x):
    """The blocks take turns in the two classes."""
    blocks = torch.arange(len(x)) // 4
    return TrainingSet.of(x, blocks % 2, torch.zeros_like(blocks), blocks, torch.device("cpu"))


def test_no_block_is_in_both_the_training_and_the_validation_trials():
    training, validation = split_validation(in_blocks_of_four(noise(80, seed=0)), share=0.2, seed=0)
    assert len(training) == 64
    assert validation.targets.bincount().tolist() == [8, 8]
    assert not torch.isin(validation.blocks, training.blocks).any()


def test_csp_ignores_the_pool_trials_that_failed_the_quality_filter():
    is_good = torch.arange(40) < 16

    def filters_with(pool_trials):
        data = in_blocks_of_four(noise(40, seed=0))
        data.pool = in_blocks_of_four(pool_trials)
        data.pool.is_good = is_good
        filters, _ = fit_filters(data, Csp(betas=[0.5]), SPEC, seed=0)
        return filters

    def replaced(is_replaced):
        return torch.where(is_replaced[:, None, None, None], noise(40, seed=2), noise(40, seed=1))

    expected = filters_with(noise(40, seed=1))
    assert torch.equal(filters_with(replaced(~is_good)), expected)
    assert not torch.allclose(filters_with(replaced(is_good)), expected, atol=1e-3)


@pytest.fixture
def learning_rates(monkeypatch):
    """The rate of each run of Lightning, none of which then trains."""
    rates = []

    def note_rate(trainer, *arguments):
        rates.append(trainer.recipe.settings.lr)
        return []

    monkeypatch.setattr(Trainer, "fit", note_rate)
    return rates


@pytest.mark.parametrize("pretrain_once", [True, False])
def test_finetune_lr_holds_after_a_pool_and_after_a_start_model(easy, learning_rates, pretrain_once):
    settings = {"training.lr": 0.02, "training.finetune_lr": 0.0005, "training.pretrain_once": pretrain_once}
    config = load_config("log-power", settings=settings)
    start = fit_model(config, easy[:20])
    assert learning_rates == [0.02]
    fit_model(config, easy[20:40], init=start)
    assert learning_rates[1:] == [0.0005]
    fit_model(config, easy[20:40], pool=easy[40:])
    assert learning_rates[2:] == [0.02, 0.0005]


@pytest.mark.usefixtures("learning_rates")
@pytest.mark.parametrize(("n_pool_trials", "expected"), [(0, 3 * 20 / 80), (40, 3 * 60 / 120)])
def test_a_networks_weight_in_the_vote_grows_with_the_trials_a_pools_included(easy, n_pool_trials, expected):
    settings = {"voters.network": None, "voters.pooled": None, "voters.prior": None}
    settings |= {"voters.power.weight": 3, "voters.power.half_trials": 60}
    pool = easy[-n_pool_trials:] if n_pool_trials else None
    model = fit_model(load_config(settings=settings), easy[:20], pool=pool)
    covariance_weight, network_weight = model.ensemble.vote.weights.tolist()
    assert network_weight / covariance_weight == pytest.approx(expected)
