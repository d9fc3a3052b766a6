"""The subcommands that add simulations to a run: run, ask and tell."""

import sys
from collections.abc import Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

from jsonargparse import Namespace

import lfi_torch as lfi
from lfi_torch.arguments import optional_module
from lfi_torch.cli.config import build_method, config_parser, parse_config

if TYPE_CHECKING:
    from lfi_torch.inference import Run

_WAIT_SECONDS = 600.0  # the tasks of a job array queue for the directory
_PASSED_ON = (
    "budget seed workers timeout max_time directory device progress asynchronous keep_outputs "
    "give_up_after"
)


def run(arguments: Sequence[str]) -> None:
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
            problem, method, executor=executor, simulations=old_simulations(config), **options
        )
    print(posterior.summary())


def ask(arguments: Sequence[str]) -> None:
    parser = config_parser("ask", "Print the id, a seed and the parameters of new simulations.")
    parser.add_argument("-n", "--count", type=int, default=1, help="how many")
    parser.add_argument("--pending", action="store_true", help="list those not yet told instead")
    config = parse_config(parser, arguments)
    from lfi_torch.problem.command import program_seed
    from lfi_torch.running.job import simulation_rng
    from lfi_torch.tables.text import key, write_table

    if taken := {"id", "seed", "error"} & set(map(key, config.prior or [])):
        raise ValueError(f"ask and tell have columns called {taken}: rename those parameters.")
    with open_run(config) as by_hand:
        ids, theta = by_hand.pending() if config.pending else by_hand.ask(config.count)
        seeds = [program_seed(simulation_rng(by_hand.seed, index)) for index in ids.tolist()]
    rows = [[index, seed, *row] for index, seed, row in zip(ids, seeds, theta)]
    write_table(sys.stdout, ["id", "seed", *config.prior], rows)


def tell(arguments: Sequence[str]) -> None:
    parser = config_parser("tell", "Record simulations that `lfi ask` handed out.")
    parser.usage = "lfi tell CONFIG RESULTS [options]"
    parser.add_argument("results", type=str, help="a table of id and outputs; blanks or NaN fail")
    config = parse_config(parser, arguments)
    import numpy as np

    from lfi_torch.cli.problems import build_problem
    from lfi_torch.tables.reading import opened_table

    with opened_table(config.results, ["id"]) as table:
        outputs = table.value_columns(
            config.columns, ["id", "seed", "error", *(config.prior or [])]
        )
        values, errors = (
            table.numbers(table.columns(["id"]) + outputs, required=1),
            table.text("error"),
        )
    problem = build_problem(config, simulator=False)
    shape = np.shape(problem.observed)[int(problem.iid) :]
    told = [
        RuntimeError(error)
        if error and not np.isfinite(row).all()
        else row.reshape(shape)
        if row.size == np.prod(shape)
        else row
        for row, error in zip(values[:, 1:], errors)
    ]
    with open_run(config) as by_hand:
        by_hand.tell(values[:, 0], told)
        print(f"Recorded {len(told)}; {len(by_hand.pending()[0])} still pending.")


def open_run(config: Namespace, wait: float = _WAIT_SECONDS) -> "Run":
    from lfi_torch.cli.problems import build_problem, old_simulations

    return lfi.Run(
        build_problem(config, simulator=False),
        build_method(config.method),
        seed=config.seed,
        directory=config.directory,
        simulations=old_simulations(config),
        budget=config.budget,
        device=config.device,
        wait=wait,
    )


def _executor(scheduler: str | None) -> Any:
    return optional_module("distributed", "dask").Client(scheduler) if scheduler else nullcontext()
