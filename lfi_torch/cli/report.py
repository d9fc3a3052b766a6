"""The subcommands that read a run: status, summary, plot, predict and compare."""

import argparse
import sys
import zipfile
from collections.abc import Sequence
from contextlib import nullcontext
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import lfi_torch as lfi
from lfi_torch.running.store import Store

if TYPE_CHECKING:
    from lfi_torch.posterior.result import Posterior
    from lfi_torch.problem.labels import Labels

_TARGET = "a run's directory, for its stored posterior; or its config, to bring that up to date"
_CONFIG_SUFFIXES = ".yaml", ".yml"
_MOST_NAMED = 8  # of a study's experiments
_WAIT_SECONDS = 5.0  # for another command, such as a brief `tell`, to release the run


def status(arguments: Sequence[str]) -> None:
    """`lfi status`: print a run's counts and its last error."""
    parser = argparse.ArgumentParser(prog="lfi status", description="Say how far a run has got.")
    parser.add_argument("run", type=Path, help="a run's directory, or its config")
    with (
        Store(_directory(parser.parse_args(arguments).run), write=False) as store,
        store.transaction(),
    ):
        facts, (issued, finished, failed), error = store.facts(), store.counts(), store.last_error()
    given, posterior = facts["given"]["count"], facts.get("posterior")
    roster = facts["problem"].get("study", {}).get("roster")
    lines = {
        "method": facts["method"]["name"],
        "parameters": ", ".join(roster["parameters"] if roster else facts["problem"]["names"]),
    }
    if roster:
        names = roster["names"]
        shown = "; ".join(names[:_MOST_NAMED]) + "; ..." * (len(names) > _MOST_NAMED)
        lines["experiments"] = f"{len(names)} ({shown})"
        lines["inputs"] = ", ".join(roster["inputs"][0]) or "none"
    lines |= {
        "budget": facts.get("budget", "none"),
        "given": given,
        "finished": finished - given,
        "failed": failed,
        "pending": issued - finished,
        "posterior": f"from {posterior['simulations']} simulations" if posterior else "none yet",
        "last error": error.splitlines()[-1] if error else "none",
    }
    for name, value in lines.items():
        print(_printable(f"{name}: {value}"))


def summary(arguments: Sequence[str]) -> None:
    """`lfi summary`: print a run's posterior."""
    parser = argparse.ArgumentParser(prog="lfi summary", description="Print a run's posterior.")
    parser.add_argument("run", type=Path, help=_TARGET)
    print(_printable(_posterior(parser, *parser.parse_known_args(arguments)).summary()))


def plot(arguments: Sequence[str]) -> None:
    """`lfi plot`: draw a run's posterior, or its fit to the data."""
    parser = argparse.ArgumentParser(prog="lfi plot", description="Draw a run's posterior.")
    parser.add_argument("run", type=Path, help=_TARGET)
    parser.add_argument("-o", "--file", default="posterior.png", help="the image to write")
    instead = parser.add_mutually_exclusive_group()
    instead.add_argument(
        "--outputs", action="store_true", help="draw the data over the model's outputs instead"
    )
    instead.add_argument("--residuals", action="store_true", help="draw the residuals instead")
    chosen, others = parser.parse_known_args(arguments)
    posterior = _posterior(parser, chosen, others, refit=chosen.outputs or chosen.residuals)
    if chosen.outputs and posterior.simulations.experiments:
        raise ValueError("A study has no one set of outputs to draw. Use --residuals.")
    if chosen.residuals:
        figure = lfi.plots.residuals(posterior)
    else:
        figure = lfi.plots.outputs(posterior) if chosen.outputs else posterior.plot()
    figure.savefig(chosen.file, dpi=150)
    print(f"Saved {chosen.file}")


def predict(arguments: Sequence[str]) -> None:
    """`lfi predict`: write posterior predictive draws as CSV."""
    parser = argparse.ArgumentParser(
        prog="lfi predict", description="Print posterior predictive draws of the output, as CSV."
    )
    parser.add_argument("run", type=Path, help="a run's config")
    parser.add_argument("-n", "--count", type=int, default=1000, help="how many")
    parser.add_argument("-o", "--file", type=Path, help="a file to write them to")
    parser.add_argument("--no-noise", action="store_true", help="leave out measurement error")
    parser.add_argument("--experiment", help="in a study, the experiment to repeat")
    parser.add_argument(
        "--input",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="an input of a new experiment, or a changed one of --experiment; may be repeated",
    )
    chosen, others = parser.parse_known_args(arguments)
    from lfi_torch.tables.text import replaced, write_table

    if faulty := [word for word in chosen.input if "=" not in word]:
        raise ValueError(f"--input takes NAME=VALUE, as in dose=4; got {faulty[0]!r}.")
    posterior = _posterior(parser, chosen, others, refit=True)
    table = posterior.simulations
    options: dict[str, Any] = {}
    labels = None if table is table.aligned() else table.labels  # if they are not the data's
    if hasattr(posterior, "experiments"):
        options, labels = _experiment(posterior, chosen)
    elif (chosen.experiment or chosen.input) and not table.experiments:
        raise ValueError("--experiment and --input need a study, but this run has one data set.")
    draws = posterior.predict(chosen.count, noise=not chosen.no_noise, seed=0, **options)
    rows = draws.reshape(len(draws), -1).tolist()
    header = _value_names(labels) if labels else [f"y{j + 1}" for j in range(len(rows[0]))]
    with replaced(chosen.file) if chosen.file else nullcontext(sys.stdout) as file:
        write_table(file, header, rows)


def _experiment(
    posterior: Any, chosen: argparse.Namespace
) -> tuple[dict[str, Any], "Labels | None"]:
    """The arguments of a study's `predict`, and the labels of its draws if they have any."""
    from lfi_torch.posterior.report import listed
    from lfi_torch.tables.numbers import readings

    roster, name = posterior._study.roster, chosen.experiment
    inputs = {
        key: readings(text).get(".", text) if key in roster.numeric and "," not in text else text
        for key, _, text in (word.partition("=") for word in chosen.input)
    }
    if name not in roster.names and (name or (not inputs and len(roster.names) > 1)):
        raise ValueError(
            f"Give --experiment one of {listed(roster.names)}; or, for a new experiment, give each "
            "input as --input NAME=VALUE."
        )
    placed = roster.placed(name or (None if inputs else roster.names[0]), inputs)
    labels = placed and posterior._predictor.labels(placed[1])
    options = {"experiment": name, "inputs": inputs or None}
    return options, labels if labels and labels.present else None


def _value_names(labels: "Labels") -> list[str]:
    """A name for each flattened value, such as "hare 1900"."""
    axes = [
        range(1, length + 1) if axis is None else axis.labels()
        for axis, length in zip(labels.axes, labels.shape)
    ]
    if labels.parts is not None:
        return [
            f"{key} {name}" if part.shape else str(key)
            for key, part in zip(axes[0], labels.parts)
            for name in _value_names(part)
        ]
    places = (
        [p for at in place for p in (at if isinstance(at, tuple) else [at])]
        for place in product(*axes)
    )
    return [" ".join(map(str, place)) for place in places]


def compare(arguments: Sequence[str]) -> None:
    """`lfi compare`: print the Bayes factors of several runs."""
    parser = argparse.ArgumentParser(
        prog="lfi compare", description="Print the Bayes factors of several runs' models."
    )
    parser.add_argument("runs", type=Path, nargs="+", metavar="RUN", help=_TARGET)
    parser.add_argument("-o", "--file", help="an image to draw them in")
    chosen = parser.parse_args(arguments)
    names = [run.stem if run.is_file() else run.name.removesuffix("-run") for run in chosen.runs]
    names = names if len(set(names)) == len(names) else [str(run) for run in chosen.runs]
    table = lfi.compare(
        {
            name: _posterior(parser, argparse.Namespace(run=run), [], refit=True)
            for name, run in zip(names, chosen.runs)
        }
    )
    print(_printable(repr(table)))
    if chosen.file:
        table.plot().savefig(chosen.file, dpi=150)


def _posterior(
    parser: argparse.ArgumentParser,
    chosen: argparse.Namespace,
    others: list[str],
    refit: bool = False,
) -> "Posterior":
    if not _is_config(chosen.run):
        if others:
            parser.error(f"unrecognized arguments: {' '.join(others)}")
        return lfi.load(_directory(chosen.run))
    from lfi_torch.cli.config import config_parser, parse_config
    from lfi_torch.cli.simulate import open_run

    config = parse_config(config_parser("summary", ""), [str(chosen.run), *others])
    with Store(config.directory, write=False) as store, store.transaction():
        facts, finished = store.facts(), store.counts()[1]
    config.budget = facts.get("budget", config.budget)  # a flag may have raised it
    current = facts.get("posterior", {}).get("simulations") == finished
    # Opening the run also refuses a config that has changed.
    with open_run(config, wait=_WAIT_SECONDS) as by_hand:
        return lfi.load(config.directory) if current and not refit else by_hand.posterior()


def _is_config(run: Path) -> bool:
    """A config names code to import, so its file's name must say what it is."""
    named = run.suffix.lower() in _CONFIG_SUFFIXES
    return named and run.is_file() and not zipfile.is_zipfile(run)


def _directory(run: Path) -> Path:
    """Where the run of a config is stored, found without running any code; otherwise `run`."""
    if not run.is_file() or run.suffix.lower() == ".npz" or zipfile.is_zipfile(run):
        return run
    import yaml

    from lfi_torch.cli.config import default_directory
    from lfi_torch.cli.loading import load_yaml

    try:
        options = load_yaml(run.read_bytes())
    except (yaml.YAMLError, ValueError):
        if _is_config(run):
            raise
        return run
    if not isinstance(options, dict):
        return default_directory(run) if _is_config(run) else run
    named = options.get("directory")
    directory = run.parent / Path(str(named)).expanduser() if named else default_directory(run)
    if not _is_config(run) and not directory.is_dir():
        raise ValueError(
            f"{run} is not a saved posterior. If it is a config that you trust, end its name in "
            ".yaml: a config runs the code that it names."
        )
    return directory


def _printable(text: str) -> str:
    """A stored run may be a stranger's, and its text must not steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)
