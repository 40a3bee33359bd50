"""`eegdl train`: an honest score, then one model."""

from dataclasses import replace

from eegdl.config.schema import Config
from eegdl.decoder.checks import check_model
from eegdl.decoder.fitting import fit_model, view
from eegdl.decoder.model import Model
from eegdl.decoder.model_file import save_model
from eegdl.errors import recorded_warnings
from eegdl.experiment.data import Given, HoldOut, RunData, Tell, choose_test, load_data, pool_for, silent
from eegdl.experiment.folder import RunFolder
from eegdl.experiment.loop import held_out_probabilities
from eegdl.experiment.results import Results, write_predictions
from eegdl.experiment.self_paced import train_self_paced
from eegdl.metrics.eyes import eye_check
from eegdl.metrics.outcome import Outcome
from eegdl.metrics.results import Evaluation
from eegdl.metrics.timing import timing_check
from eegdl.training.devices import is_main_process, resolve_device
from eegdl.training.workspace import Workspace


def fit_and_test(config: Config, data: RunData, held: HoldOut, workspace: Workspace) -> tuple[Model, Outcome]:
    """Fit on the training side alone, and predict the test side."""
    train, test = view(held.train, config), view(held.test, config)
    model = fit_model(config, train, pool=pool_for(data, test), init=data.init, workspace=workspace)
    probabilities, inherited = held_out_probabilities(model, test), model.info.signal.classes
    return model, Outcome(model.info.model, model.info.align, held.everything, [held.split], probabilities, inherited)


def score_and_fit(config: Config, data: RunData, held: HoldOut | None, folder: RunFolder, tell: Tell) -> Evaluation:
    """Save the final model and the test predictions."""
    workspace, outcome = (
        Workspace(folder.path, progress=True, resume=folder.resume) if folder.kept else Workspace(),
        None,
    )
    if held is not None:
        tell(f"Training {config.model} on {len(held.split.train)} trials, to test it on {held.split.name}.")
        model, outcome = fit_and_test(
            config, data, held, workspace if data.test else replace(workspace, stage="holdout")
        )
    if data.test is None:
        tell(f"Training the final model on all {len(data.trials)} trials.")
        trials, pool = view(data.trials, config), pool_for(data, None)
        model = fit_model(config, trials, pool=pool, init=data.init, workspace=workspace)
    result = Evaluation(None, config.model, config.align.mode)
    if held is not None and outcome is not None:
        result = replace(outcome.evaluation(held.protocol, held.split.name), eye_check=eye_check(outcome, model.config))
    if folder.kept and is_main_process(config.training):
        save_model(model, folder.path / "model.eegdl")
        if outcome is not None:
            write_predictions(folder.path, outcome)
    if (rank := model.report.rank or 0) < len(channels := model.ensemble.preprocessor.spec.channels):
        tell(f"The signal has rank {rank} of {len(channels)}; shrinkage covers that.")
    return replace(result, selected=model.report.selected, config=config, fitted=model)


def run_training(config: Config, folder: RunFolder, tell: Tell = silent, given: Given | None = None) -> Evaluation:
    """Of the processes of a DDP job, only the first writes."""
    resolve_device((config := folder.continued(config)).training)
    if config.commands:
        return train_self_paced(config, folder, tell, given)
    with recorded_warnings() as warnings:
        data = load_data(config, tell, given)
        checked = data.init.config.model_copy(update={"training": config.training}) if data.init else config
        check_model(checked, data.trials, with_pool=data.pool is not None)
        held = choose_test(data, config.seed)
        pool_for(data, held.test if held else None)
        folder.begin(config, data.fingerprint())
        writer = Results(folder, data.trials, warnings)
        timing = timing_check(data.recordings, held.train if held else data.trials)
        result = score_and_fit(config, data, held, folder, tell)
        result = replace(result, timing_check=timing, vouched=data.init is None or data.init.info.seen.complete)
        return writer.finish(result) if is_main_process(config.training) else result
