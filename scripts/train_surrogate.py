"""Fit a surrogate to stored simulations under Lightning, and give the posterior that it implies.

    python scripts/train_surrogate.py job.yaml --surrogate MDN --surrogate.members 10

The config is that of `lfi run`. The table is its `simulations`, or else the run in its
`directory`; nothing is simulated. Each epoch is scored on held-out rows. The best and the last
checkpoint, the scores and posterior draws are saved in `results`.
"""

import math
import re
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from jsonargparse import Namespace
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger
from torch import Tensor

import lfi_torch as lfi
from lfi_torch._utils.arguments import checked_integer
from lfi_torch._utils.lightning import fit_quietly
from lfi_torch._utils.numerics import in_chunks
from lfi_torch._utils.randomness import seeded
from lfi_torch._utils.state import prefixed, under
from lfi_torch.cli.config import build_method, config_parser, parse_config
from lfi_torch.cli.problems import build_problem, old_simulations
from lfi_torch.methods._shared.failures import Failures
from lfi_torch.methods._shared.out_of_range import warn_if_unreached
from lfi_torch.methods._shared.sequential import build_surrogate
from lfi_torch.posterior.density import DensityPosterior
from lfi_torch.posterior.smc import Target
from lfi_torch.summaries.preparation import prepare
from lfi_torch.surrogates import Surrogate, SurrogateModule
from lfi_torch.tables.text import write_table

SCORE = "held_out_log_prob"
LEAST_ROWS = 20
PATIENCE = 5  # epochs; the held-out rows are few, so their score is noisy


class Facts(pl.Callback):
    """Saves `facts` in each checkpoint."""

    def __init__(self, facts: dict[str, Any]) -> None:
        self.facts = facts

    def on_save_checkpoint(self, trainer: Any, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["facts"] = self.facts


class Score(pl.Callback):
    def on_validation_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        module.log(SCORE, -trainer.callback_metrics["val_loss"])


def train(config: Namespace, problem: lfi.Problem, table: lfi.Simulations) -> Path:
    """Returns the best checkpoint."""
    seed, good = config.seed or 0, ~table.failed
    if good.sum() < LEAST_ROWS:
        raise ValueError(f"The table has {int(good.sum())} successes; it needs {LEAST_ROWS}.")
    x, generator = problem.prior.to_scaled(table.theta[good]), seeded(seed)
    observed = torch.from_numpy(problem.observed_summaries)[None]
    # No reduction: that depends on the observation, and the checkpoint is to serve any.
    data = prepare(x, table.summaries[good], observed, problem.summariser.size, generator)
    if not data.sources:
        raise ValueError("Every summary in the table is constant, so there is nothing to learn.")
    held = torch.randperm(len(x), generator=generator) < math.ceil(len(x) / 10)
    x, y, held = (part.to(config.device) for part in (x, data.y, held))
    facts = _facts(config, problem) | {"columns": data.sources}
    surrogate, logger = _surrogate(config), CSVLogger(config.results, name="logs")
    if not surrogate.descends:
        if config.resume:
            raise ValueError(f"{type(surrogate).__name__} is fitted in one go: leave out --resume.")
        print(f"{type(surrogate).__name__} has no loss for a Trainer, so it is fitted in one go.")
        surrogate.fit(x[~held], y[~held], seeded(seed))
        logger.log_metrics({SCORE: float(surrogate.log_prob(y[held], x[held]).mean())})
        logger.save()
        path = Path(config.results) / "best.ckpt"
        state = prefixed("surrogate.", surrogate.state_dict())
        torch.save({"state_dict": state, "facts": facts}, path)
        return path

    if config.resume:
        _checked(Path(config.resume), config, problem)
    module = SurrogateModule(
        surrogate,
        x[~held],
        y[~held],
        validation=(x[held], y[held]),
        steps_per_epoch=config.steps_per_epoch,
        seed=seed,
    )
    best = ModelCheckpoint(config.results, "best", SCORE, mode="max", enable_version_counter=False)
    last = ModelCheckpoint(config.results, "last", enable_version_counter=False)
    stopping = EarlyStopping(SCORE, min_delta=0.005, patience=PATIENCE, mode="max")
    fit_quietly(
        module,
        None,
        [Facts(facts), Score(), stopping, best, last],
        resume=config.resume,
        max_epochs=-1 if config.epochs is None else checked_integer("epochs", config.epochs),
        enable_checkpointing=True,
        logger=logger,
    )
    return Path(best.best_model_path or config.resume)


def posterior_from(
    path: Path, config: Namespace, problem: lfi.Problem, table: lfi.Simulations
) -> lfi.Posterior:
    checkpoint = _checked(path, config, problem)
    facts, surrogate = checkpoint["facts"], _surrogate(config)
    surrogate.load_state_dict(under("surrogate.", checkpoint["state_dict"]))
    observed = torch.from_numpy(problem.observed_summaries)[facts["columns"]]
    log_success = Failures(problem.prior, "cpu").log_success(table, seeded(0), final=True)

    def log_likelihood(x: Tensor) -> Tensor:
        values = in_chunks(lambda rows: surrogate.log_prob(observed, rows).cpu(), x, 4096)
        return values if log_success is None else values + log_success(x)

    posterior = DensityPosterior(Target(problem.prior, log_likelihood), table)
    posterior.notes.append(f"The likelihood is from {type(surrogate).__name__}, in {path}.")
    warn_if_unreached(posterior, problem)
    return posterior


def _checked(path: Path, config: Namespace, problem: lfi.Problem) -> dict[str, Any]:
    """The checkpoint at `path`, if it was made for this problem and surrogate."""
    checkpoint = torch.load(path, map_location=config.device, weights_only=True)
    facts = checkpoint.get("facts", {})
    for name, value in _facts(config, problem).items():
        if facts.get(name) != value and not (
            name == "surrogate" and _older(facts.get(name), config)
        ):
            raise ValueError(f"{path} has {name} {facts.get(name)}, but the config has {value}.")
    return checkpoint


def _older(stored: str | None, config: Namespace) -> bool:
    """Whether `stored` is the config's surrogate, as a release with other options described it."""
    path, options = config.surrogate.class_path, config.surrogate.get("init_args", Namespace())
    known = set(re.findall(r"\('([\w.]+)', ", stored or ""))
    if not stored or not stored.startswith(f"{path}[") or known == set(options.keys()):
        return False
    shared = [item for item in options.items() if item[0] in known and item[1] is not None]
    return all(repr(item) in stored for item in shared)


def _surrogate(config: Namespace) -> Surrogate:
    return build_surrogate(partial(build_method, config.surrogate))


def _facts(config: Namespace, problem: lfi.Problem) -> dict[str, Any]:
    """What a checkpoint's weights mean nothing without."""
    surrogate = config.surrogate
    options = sorted(surrogate.get("init_args", Namespace()).items())
    return {
        "prior": dict(config.prior),
        "summaries": problem.summariser.size,
        "surrogate": f"{surrogate.class_path}{options}",
    }


def main(arguments: Sequence[str]) -> lfi.Posterior:
    parser = config_parser("train_surrogate", __doc__.partition("\n")[0])
    parser.prog = "train_surrogate.py"
    parser.usage = f"{parser.prog} CONFIG [options]"
    parser.add_argument("--surrogate", type=Callable[[], Surrogate] | None, help="such as MDN")
    parser.add_argument("--epochs", type=int | None, help="the most; by default, until converged")
    parser.add_argument("--steps_per_epoch", type=int, default=100, help="steps between scores")
    parser.add_argument("--resume", help="a checkpoint, such as last.ckpt, to train on from")
    parser.add_argument("--results", help="a folder; by default CONFIG's name + '-surrogate'")
    parser.add_argument("--checkpoint", help="weights to use, in place of training")
    config = parse_config(parser, arguments)
    if config.surrogate is None or config.iid:
        raise ValueError("The config needs a surrogate, such as MDN, and cannot have iid: true.")
    results = Path(config.results or f"{Path(arguments[0]).with_suffix('')}-surrogate")
    config.results, problem = str(results), build_problem(config, simulator=False)
    table = old_simulations(config, problem, None) or lfi.load(config.directory).simulations
    table = table.at_fixed_values(problem.prior.signature)
    table = table.matched(problem.prior.names, problem.summariser).aligned()

    path = Path(config.checkpoint) if config.checkpoint else train(config, problem, table)
    posterior = posterior_from(path, config, problem, table)
    print(posterior.summary())
    results.mkdir(parents=True, exist_ok=True)
    with open(results / "draws.csv", "w", encoding="utf-8", newline="") as file:
        write_table(file, posterior.names, posterior.reference_draws.tolist())
    return posterior


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except (ValueError, TypeError, OSError) as error:
        sys.exit(f"train_surrogate.py: error: {error}")
