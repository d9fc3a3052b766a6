"""The subcommands that add simulations to a run: run, ask and tell."""

import json
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jsonargparse import Namespace

import lfi_torch as lfi
from lfi_torch._utils.arguments import optional_module
from lfi_torch.cli.config import build_method, config_parser, parse_config

if TYPE_CHECKING:
    from lfi_torch.inference import Run
    from lfi_torch.problem.problem import Problem

_WAIT_SECONDS = 600.0  # the tasks of a job array queue for the directory
_PASSED_ON = (
    "budget seed workers timeout max_time directory device progress asynchronous keep_outputs "
    "give_up_after tolerance"
)


def run(arguments: Sequence[str]) -> None:
    """`lfi run`: run or resume the inference, and print its posterior."""
    parser = config_parser("run", "Run the inference in CONFIG, or resume it.")
    config = parse_config(parser, arguments)
    from lfi_torch.cli.problems import build_problem, old_simulations

    if config.budget is None:
        raise ValueError("The config has no budget. Add it, or pass --budget.")
    problem, method = (
        build_problem(config, simulator=config.budget > 0),
        build_method(config.method),
    )
    options = {name: config[name] for name in _PASSED_ON.split()}
    with _executor(config.scheduler) as executor:
        posterior = lfi.infer(
            problem,
            method,
            executor=executor,
            simulations=old_simulations(config, problem, method),
            **options,
        )
    print(posterior.summary())


def ask(arguments: Sequence[str]) -> None:
    """`lfi ask`: print parameters to simulate elsewhere."""
    parser = config_parser("ask", "Print the id, a seed and the parameters of new simulations.")
    parser.add_argument("-n", "--count", type=int, default=1, help="how many")
    parser.add_argument("--pending", action="store_true", help="list those not yet told instead")
    config = parse_config(parser, arguments)
    from lfi_torch.cli.problems import build_problem
    from lfi_torch.problem.command import program_seed
    from lfi_torch.running.job import simulation_rng
    from lfi_torch.tables.conditions import EXPERIMENT
    from lfi_torch.tables.text import key, write_table

    problem = build_problem(config, simulator=False)
    study, own = problem.study, ["id", "seed", "error"]
    names = (problem.prior if study is None else study.own).signature.names
    inputs = [] if study is None else list(study.experiments[study.names[0]].inputs)
    conditions = [] if study is None else [EXPERIMENT, *inputs]
    if taken := {*own, *conditions[:1]} & set(map(key, [*config.prior, *inputs])):
        raise ValueError(
            f"ask and tell have columns called {taken}: rename those parameters or inputs."
        )
    with open_run(config, problem=problem) as by_hand:
        ids, theta = by_hand.pending() if config.pending else by_hand.ask(config.count)
        if not len(ids) and not config.pending:
            print(f"lfi: nothing to run: {_why_none(by_hand, config.budget)}", file=sys.stderr)
        seeds = [program_seed(simulation_rng(by_hand.seed, index)) for index in ids.tolist()]
        rows = [[index, seed, *row] for index, seed, row in zip(ids, seeds, theta)]
        if study is not None:
            for row, name, values in zip(rows, by_hand.experiments(ids), by_hand.inputs(ids)):
                row += [name, *(_cell(values[column]) for column in inputs)]
    write_table(sys.stdout, ["id", "seed", *names, *conditions], rows)


def _cell(value: Any) -> Any:
    """An input as it is, if it is a number or text; otherwise as JSON."""
    if isinstance(value, str | int | float) and not isinstance(value, bool):
        return value
    return json.dumps(value, default=str)


def tell(arguments: Sequence[str]) -> None:
    """`lfi tell`: record the results of those simulations."""
    parser = config_parser("tell", "Record simulations that `lfi ask` handed out.")
    parser.usage = "lfi tell CONFIG RESULTS [options]"
    parser.add_argument(
        "results",
        type=str,
        help="a file of id and outputs, where a blank or NaN is a failure; or a folder with a "
        "file ID.out for each pending id, where a missing one is a failure",
    )
    config = parse_config(parser, arguments)
    from lfi_torch.cli.problems import build_problem
    from lfi_torch.cli.results import folder_results, table_results, told_runs

    problem, source = build_problem(config, simulator=False), Path(config.results)
    if (build_method(config.method) or lfi.EmulatedLikelihood()).takes_varying_length(problem):
        problem = problem.with_varying_length()
    runs = None if source.is_dir() else told_runs(source, problem, config)
    with open_run(config, problem=problem) as by_hand:
        if runs is None:
            told = folder_results(source, problem, by_hand, config.output)
        else:
            told = table_results(runs, problem, by_hand)
        by_hand.tell(*told)
        print(f"Recorded {len(told[0])}; {len(by_hand.pending()[0])} still pending.")


def open_run(
    config: Namespace, wait: float = _WAIT_SECONDS, problem: "Problem | None" = None
) -> "Run":
    """The config's run, for asking and telling, after waiting for any other writer."""
    from lfi_torch.cli.problems import build_problem, old_simulations

    problem, method = problem or build_problem(config, simulator=False), build_method(config.method)
    return lfi.Run(
        problem,
        method,
        seed=config.seed,
        directory=config.directory,
        simulations=old_simulations(config, problem, method),
        budget=config.budget,
        device=config.device,
        wait=wait,
        tolerance=config.tolerance,
    )


def _why_none(run: "Run", budget: int | None) -> str:
    pending = len(run.pending()[0])
    waiting = f" {pending} results are still to be told; `lfi ask --pending` lists them."
    if run.remaining == 0:
        return f"the budget of {budget} is spent.{waiting * bool(pending)} --budget raises it."
    return (
        f"the method needs its results first.{waiting}"
        if pending
        else "the method has finished, or reached its tolerance."
    )


def _executor(scheduler: str | None) -> Any:
    return optional_module("distributed", "dask").Client(scheduler) if scheduler else nullcontext()
