"""eegdl and its peers in turn, on the same threads and inputs, after checking that their outputs agree."""

import argparse
import copy
import itertools
import tempfile
import warnings
from pathlib import Path

import mne
import numpy as np
import torch
import torch.nn.functional as F
from pyriemann.spatialfilters import CSP
from scipy import signal
from threadpoolctl import threadpool_limits
from torch.utils.flop_counter import FlopCounterMode

from benchmarks import peers
from benchmarks.tasks import data_folder, folds
from benchmarks.timing import Timing, command, in_turn, row, whole_process
from eegdl.config.catalog import load_config, with_settings
from eegdl.decoder.aligning import Aligner, SessionCache
from eegdl.decoder.fitting import fit_model
from eegdl.decoder.training_sets import make_training_set
from eegdl.functional.covariance import covariance
from eegdl.functional.csp import class_sums, regularised_csp, select_csp
from eegdl.layers import FilterBank
from eegdl.models.scs_cnn import SCSCNN
from eegdl.training.memory import reusing_memory
from eegdl.training.module import loss_of_copies, settle_statistics
from eegdl.training.trainer import Trainer, count_epochs
from eegdl.training.workspace import Workspace
from eegdl.voters.network_training import Logits, Stage

BANDS = [(low, low + 4) for low in range(4, 40, 4)]


def trials(n=288):
    return torch.randn(n, 22, 1000, generator=torch.Generator().manual_seed(0))


def filter_bank(device):
    from braindecode.modules import FilterBankLayer

    x, layer = trials().to(device), FilterBankLayer(22, 250, BANDS, verbose=False).to(device)
    kernels, array = FilterBank(BANDS, 250).kernels().numpy(), trials().numpy()
    layer.fir_list = torch.nn.ParameterList([torch.tensor(k, device=device) for k in kernels]).requires_grad_(False)
    rivals = {
        "SciPy `fftconvolve`, all bands at once": lambda: signal.fftconvolve(
            array[:, None], kernels[None, :, None], axes=-1
        )[..., 62:-62],
        "SciPy `oaconvolve`, band by band": lambda: np.stack(
            [signal.oaconvolve(array, k[None, None], "same", axes=-1) for k in kernels], 1
        ),
        "braindecode `FilterBankLayer`": lambda: layer(x).cpu().numpy(),
    }
    banks = [FilterBank(BANDS, 250, stride=stride).to(device) for stride in (3, 1)]
    for rival in rivals.values():  # away from the ends, which they pad with zeros
        expected = rival()[::9]
        for bank in banks:
            inner = slice(63 // bank.stride, 900 // bank.stride)
            np.testing.assert_allclose(
                bank(x)[::9, ..., inner].cpu(), expected[..., :: bank.stride][..., inner], atol=1e-3
            )
    decimated, full, *theirs = in_turn(lambda: banks[0](x), lambda: banks[1](x), *rivals.values(), device=device)
    for name, timing in zip(rivals, theirs, strict=True):
        row("Filter bank, decimated", name, decimated, timing)
        row("Filter bank, full rate", name, full, timing)


def rcsp(device):
    targets, gammas, betas = torch.arange(288) % 4, (0, 0.1, 0.2, 0.3), (0, 0.1, 0.2, 0.3, 0.4)
    x = trials()
    x[:, :4] *= 1 + F.one_hot(targets)[..., None]
    banded = FilterBank([(1, 4), *BANDS], 250)(x)
    covariances = covariance(banded).to(device)
    pool, labels = class_sums(covariances.flip(0), targets.to(device), 4), targets.to(device)
    normalised = covariances.cpu().double().numpy()
    normalised /= normalised.trace(0, 2, 3)[..., None, None]
    problems = list(itertools.product(range(10), range(4), betas, gammas))

    def ours(c):
        return select_csp(c, labels, 4, pool=pool, betas=betas, gammas=gammas)

    def riemann(band, k, beta, gamma):
        mixed = (1 - beta) * normalised[:, band] + beta * normalised[::-1, band]
        return CSP(4, metric="euclid").fit((1 - gamma) * mixed + gamma / 22 * np.eye(22), targets.numpy() == k).filters_

    def with_mne(band, k, beta, gamma):
        return (
            mne.decoding.CSP(4, reg=gamma or None).fit(banded[:, band].double().numpy(), targets.numpy() == k).filters_
        )

    point = covariances.new_tensor([0.2]), covariances.new_tensor([0.1])
    our_filter = regularised_csp(class_sums(covariances, labels, 4), pool, *point, 1)[0, 2, 1, 0].cpu().numpy()
    for other in (riemann(2, 1, 0.2, 0.1), with_mne(2, 1, 0, 0.1)[:4]):
        assert np.abs(other @ our_filter / np.linalg.norm(other, axis=1)).max() > 0.99 * np.linalg.norm(our_filter)
    ours(covariances)
    timings = in_turn(
        lambda: ours(covariances),
        lambda: [riemann(*problem) for problem in problems],
        lambda: ours(covariance(banded.to(device))),
        lambda: [with_mne(*problem) for problem in problems[7::267]],
        repeats=3,
        device=device,
    )
    row("Auto-selected RCSP, from covariances", "pyRiemann `CSP`, 800 fits", *timings[:2])
    scaled = Timing(timings[3].seconds * len(problems) / 3, timings[3].megabytes)
    row("Auto-selected RCSP, from signals", "MNE `CSP`, 3 fits scaled to 800", timings[2], scaled)


def plain_scs_cnn(net, x):
    """The same layers and weights in the usual order (convolve, normalise, rectify, pool) and memory layout."""
    x = F.max_pool2d(F.relu(net.stem_norm(net.stem(x))), (1, 4))
    for block in net.blocks:
        main = block.pool(F.relu(block.conv_norm(block.conv(x))))
        x = F.relu(block.norm(block.widen(main) + F.conv2d(x, block.shortcut.weight, stride=block.stride.stride)))
    return net.classify(F.relu(net.top_norm(net.top(x))), 1)


def stepper(network, forward, x, bfloat16=False):
    optimiser, targets = (
        torch.optim.AdamW(network.parameters(), 1e-7, fused=True),
        torch.arange(len(x), device=x.device) % 4,
    )

    def step():
        with torch.autocast(x.device.type, torch.bfloat16, enabled=bfloat16):
            loss = loss_of_copies(F.cross_entropy, forward(x), targets)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()

    step()
    return step


@reusing_memory()
def paper_size(device):
    ours, x = SCSCNN(160, 1000, 4, width=32, blocks=4).to(device).eval(), torch.randn(2, 1, 160, 1000, device=device)
    plain = copy.deepcopy(ours).to(memory_format=torch.contiguous_format)
    with torch.no_grad():
        torch.testing.assert_close(ours(x[:1]), plain_scs_cnn(plain, x[:1]), atol=1e-3, rtol=1e-3)
    bfloat16 = torch.cuda.is_bf16_supported() if device == "cuda" else torch.cpu._is_avx512_bf16_supported()
    mine, square = stepper(ours.train(), ours, x, bfloat16), torch.randn(2048, 2048, device=device)
    with FlopCounterMode(display=False) as counter:  # the network's own count: ours saves some of these products
        theirs = stepper(plain.train(), lambda x: plain_scs_cnn(plain, x), x)
    mine, theirs, product = in_turn(mine, theirs, lambda: square @ square, repeats=7, device=device)
    row(
        f"Paper-size SCS-CNN, a step of 2 trials ({'bfloat16' if bfloat16 else 'float32'})",
        "plain `Conv2d`",
        mine,
        theirs,
    )
    print(
        f"  {counter.get_total_flops() / mine.seconds / 1e9:.0f} GFLOP/s, against "
        f"{2 * 2048**3 / product.seconds / 1e9:.0f} for a matrix product"
    )


@reusing_memory()
def voters(device):
    for rows in (3, 16):
        grouped, x = SCSCNN(rows, 334, 4, voters=5).to(device).eval(), torch.randn(32, 5, rows, 334, device=device)
        singles = [SCSCNN(rows, 334, 4).to(device).eval() for _ in range(5)]
        for v, single in enumerate(singles):
            single.load_state_dict({k: w.chunk(5)[v] if w.ndim else w for k, w in grouped.state_dict().items()})
        torch.testing.assert_close(
            grouped(x), torch.cat([s(x[:, [v]]) for v, s in enumerate(singles)], 1), atol=1e-3, rtol=1e-3
        )
        steps = [stepper(single.train(), single, x[:, [v]]) for v, single in enumerate(singles)]
        timings = in_turn(
            stepper(grouped.train(), grouped, x), lambda steps=steps: [s() for s in steps], repeats=9, device=device
        )
        row(f"Five narrow voters, a step of 32 trials x {rows} rows", "five networks in turn", *timings)


def training(device):
    fold = next(folds("graz-2b"))
    config = load_config(settings={"training.device": device})
    atcnet = peers.peer("ATCNet", "graz-2b", len(fold.train)).config()
    atcnet = with_settings(atcnet, {"training.device": device})
    fit_model(config, fold.train)
    fit_model(with_settings(atcnet, {"training.epochs": 1}), fold.train)
    (ours,) = in_turn(lambda: fit_model(config, fold.train), repeats=3, device=device)
    (theirs,) = in_turn(lambda: fit_model(atcnet, fold.train), repeats=1, device=device)
    row("Default model, one `graz-2b` subject", f"ATCNet, {atcnet.training.epochs} epochs, once", ours, theirs)


def lightning(device):
    fold, config = next(folds("graz-2b")), load_config(settings={"training.device": device})
    model = fit_model(config, fold.train)
    data, _ = make_training_set(Aligner(model.ensemble.preprocessor, 0.01), fold.train, True, SessionCache())
    stage = Stage(
        [model.ensemble.members[name] for name in model.config.networks], [data], config.training, Workspace()
    )
    batches, recipe, start = stage.batches(), stage.recipe(), Logits(stage.voters)

    def with_lightning():
        Trainer(recipe, Workspace()).fit(network := copy.deepcopy(start), batches)
        return network

    @reusing_memory()
    def bare():
        network, loss = copy.deepcopy(start).train(), recipe.loss(data.device)
        made = recipe.optimizer(
            [w for w in network.parameters() if w.requires_grad], count_epochs(batches) * len(batches)
        )
        for epoch in range(count_epochs(batches)):
            batches.epoch = epoch
            (torch.default_generator.manual_seed if device == "cpu" else torch.manual_seed)(batches.epoch * 64)
            for x, targets in batches:
                made["optimizer"].zero_grad()
                loss_of_copies(loss, network(x), targets).backward()
                made["optimizer"].step()
                made["lr_scheduler"]["scheduler"].step()
        settle_statistics(network, batches, data.device)
        return network

    first, second = with_lightning(), bare()
    if device == "cpu":  # on a GPU, Lightning mixes precisions
        torch.testing.assert_close(first.state_dict(), second.state_dict())
    row(
        "Default networks, through Lightning",
        "the same steps in a bare loop",
        *in_turn(with_lightning, bare, repeats=9, device=device),
    )


def start_up(device):
    *train, test = (data_folder() / "physionet" / "S007" / f"S007R{run:02}.edf" for run in (4, 8, 12))
    with tempfile.TemporaryDirectory() as scratch:
        run, onnx = Path(scratch, "run"), Path(scratch, "model.onnx")
        commands = {
            "`eegdl --help`": (command("--help"), 9),
            "`train` on S007's runs 4 and 8, `--test` 12": (
                command("train", *train, "--test", test, "--out", run),
                1,
            ),
            "`report` on that run": (command("report", run), 3),
            "`export` to ONNX": (command("export", run, "--out", onnx), 1),
            "`predict` with it: 15 trials x 64 channels, from EDF": (command("predict", onnx, test), 7),
        }
        print("\n| Whole process | Time | Peak MB |\n|---|---|---|")
        for name, (code, repeats) in commands.items():
            timing = whole_process(code, repeats)
            print(f"| {name} | {timing.seconds:.2f} s | {timing.megabytes:.0f} |", flush=True)


def main():
    parts = {part.__name__: part for part in (filter_bank, rcsp, paper_size, voters, training, lightning, start_up)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--device", default="cpu", choices=["cpu", "cuda"])
    parser.add_argument("--threads", type=int, default=1)
    args = parser.parse_args()
    torch.set_num_threads(args.threads)
    threadpool_limits(args.threads)
    warnings.simplefilter("ignore")
    mne.set_log_level("error")
    print("| Work | Against | Ours | Theirs | Ratio | Peak MB, ours / theirs |\n|---|---|---|---|---|---|")
    for name in args.parts:
        parts[name](args.device)


if __name__ == "__main__":
    main()
