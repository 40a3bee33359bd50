import copy
import sys

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from eegdl import EegdlError
from eegdl.functional.convolution import two_tap_convolution
from eegdl.models.braindecode import braindecode_class
from eegdl.models.scs_cnn import SCSCNN


def test_paper_size_has_the_layers_of_table_2():
    network = SCSCNN(2, 1000, 4, width=32, blocks=4)
    shapes = [(m.out_channels, m.kernel_size[1]) for m in network.modules() if isinstance(m, torch.nn.Conv2d)]
    blocks = [shape for w, k in ((32, 8), (64, 5), (128, 3), (256, 2)) for shape in ((w, k), (2 * w, 1), (2 * w, 1))]
    assert shapes == [(32, 10), *blocks, (1024, 2)]
    assert network(torch.randn(2, 1, 2, 1000)).shape == (2, 1, 4)


@given(st.integers(96, 300), st.integers(0, 4))
def test_any_length_passes_any_depth(samples, blocks):
    assert SCSCNN(1, samples, 3, width=1, blocks=blocks)(torch.randn(2, 1, 1, samples)).shape == (2, 1, 3)


@pytest.mark.parametrize(("width", "samples"), [(4, 240), (4, 128), (8, 250)])
def test_gradients_of_narrow_networks_are_those_in_double_precision(width, samples):
    torch.manual_seed(0)
    network, x = SCSCNN(20, samples, 4, width=width).eval(), torch.randn(30, 1, 20, samples)
    exact = copy.deepcopy(network).double()
    for model, batch in ((network, x), (exact, x.double())):
        model(batch).square().mean().backward()
    for ours, expected in zip(network.parameters(), exact.parameters(), strict=True):
        assert (ours.grad - expected.grad).norm() < 0.01 * expected.grad.norm()


@given(st.integers(1, 3), st.integers(2, 9), st.integers(1, 4))
def test_two_taps_in_three_products_is_the_convolution(groups, steps, rows):
    torch.manual_seed(0)
    x, weight = (
        torch.randn(shape, requires_grad=True) for shape in ((2, 3 * groups, rows, steps), (4 * groups, 3, 1, 2))
    )
    results = two_tap_convolution(x, weight), torch.conv2d(x, weight, groups=groups)
    ours, expected = ((y, *torch.autograd.grad(y.square().sum(), (x, weight))) for y in results)
    torch.testing.assert_close(ours, expected, atol=1e-3, rtol=1e-4)


def test_grouped_voters_do_not_hear_each_other():
    network, x = SCSCNN(3, 200, 2, voters=3).eval(), torch.randn(4, 3, 3, 200)
    changed = x.clone()
    changed[:, 1] *= 3
    moved = (network(changed) - network(x)).abs().amax((0, 2))
    assert moved[0] == moved[2] == 0 < moved[1]


def test_rows_meet_only_in_the_classifier():
    network, (a, b) = SCSCNN(2, 200, 2).eval(), torch.randn(2, 1, 1, 2, 200)
    first, second = (torch.cat([one[:, :, :1], other[:, :, 1:]], 2) for one, other in ((a, b), (b, a)))
    torch.testing.assert_close(network(a) + network(b), network(first) + network(second))


def test_a_trial_too_short_for_the_blocks_is_refused():
    with pytest.raises(EegdlError, match="pools by 96"):
        SCSCNN(2, 90, 2, blocks=4)


def test_unknown_braindecode_model_suggests_the_nearest():
    with pytest.raises(EegdlError, match="eegnet"):
        braindecode_class("EEGNett")


def test_a_braindecode_that_cannot_import_gives_the_fix(monkeypatch):
    monkeypatch.setitem(sys.modules, "braindecode.models.util", None)
    with pytest.raises(EegdlError, match="pip install --force-reinstall torch torchaudio"):
        braindecode_class("EEGNet")
