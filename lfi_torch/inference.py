"""The three ways in: `infer` for a whole run, `Run` for one by hand, and `load`."""

import math
import os
import signal
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch

from lfi_torch._utils.arguments import checked_integer, finite_number
from lfi_torch.methods.emulated.method import EmulatedLikelihood
from lfi_torch.posterior.result import Posterior, bind
from lfi_torch.posterior.stored import StoredPosterior
from lfi_torch.problem.arrays import Array
from lfi_torch.problem.labels import Labels
from lfi_torch.problem.matching import OutputMismatch
from lfi_torch.problem.problem import Problem
from lfi_torch.problem.roster import Roster
from lfi_torch.problem.simulation_files import holds_a_result, read_table
from lfi_torch.problem.simulations import Simulations
from lfi_torch.problem.study_runs import tagged
from lfi_torch.problem.summaries import Summariser, rows_of
from lfi_torch.running.driver import Driver
from lfi_torch.running.execution import Execution
from lfi_torch.running.interface import Conductor, Evaluator, Method, Setting
from lfi_torch.running.job import listed_outputs, summarise
from lfi_torch.running.screen import Screen, StudyScreen
from lfi_torch.running.stopping import Terminated
from lfi_torch.running.store import Store
from lfi_torch.running.table import SimulationTable

PathLike = str | os.PathLike[str]


def infer(
    problem: Problem,
    method: Method | None = None,
    *,
    budget: int,
    seed: int | None = None,
    workers: int = 1,
    executor: Any = None,
    timeout: float | None = None,
    max_time: float | None = None,
    directory: PathLike | None = None,
    simulations: Simulations | PathLike | None = None,
    device: str = "cpu",
    progress: bool = True,
    asynchronous: bool = False,
    keep_outputs: bool = False,
    give_up_after: int | None = None,
    tolerance: float | None = None,
) -> Posterior:
    """Simulate within `budget`, and return the posterior.

    Whatever ends the call early, Ctrl-C included, carries the finished work as `.simulations`.

    Args:
        problem: what to infer.
        method: how. By default `lfi.EmulatedLikelihood()`.
        budget: the most simulations that the run may hold, failed and resumed ones included.
        seed: fixes the whole run. By default the stored run's, or a fresh one.
        workers: local processes; or, with an `executor`, how many simulations to keep on it.
        executor: a `concurrent.futures` executor or a Dask `Client`.
        timeout: seconds after which a call of the simulator is ended and recorded as failed.
        max_time: seconds after which simulating stops, and the posterior so far is returned.
        directory: where the run is stored as it goes. The same call resumes it.
        simulations: earlier results, a CSV file of them, or another run's directory. They do not
            count in `budget`.
        device: where surrogates compute.
        progress: whether to show a progress bar.
        asynchronous: start new simulations as workers come free. The run is then not repeatable.
        keep_outputs: store the simulator's raw outputs in `directory` too.
        give_up_after: failures before any success that stop the run. By default 10 errors, or
            20 failures of any kind.
        tolerance: stop before the budget is spent, once the posterior's estimated error is below
            this many of its standard deviations.

    Returns:
        The method's `Posterior`, which also holds the simulations.

    Examples:
        >>> problem = lfi.Problem({"mu": stats.norm()}, lambda mu, rng: rng.normal(mu, 0.1), 0.5)
        >>> posterior = lfi.infer(problem, budget=12, seed=0, progress=False)
        >>> posterior.sample(100).shape
        torch.Size([100, 1])
    """
    method = checked_method(problem, method)
    budget = checked_integer("budget", budget, least=0)
    execution = Execution(
        workers, executor, timeout, give_up_after, asynchronous, keep_outputs, progress
    )
    allowed = math.inf if max_time is None else finite_number("max_time", max_time, above=0)
    deadline = time.monotonic() + allowed
    if budget and problem.simulator is None:
        raise ValueError(
            "The problem has no simulator. Give it one, or use lfi.Run to ask and tell."
        )
    if keep_outputs and directory is None:
        raise ValueError("keep_outputs=True needs a directory= to keep them in.")
    driver = Driver(
        problem,
        method,
        seed=seed,
        directory=directory,
        given=_given(problem, method, simulations),
        budget=budget,
        workers=1 if asynchronous else execution.workers,
        device=_checked_device(device),
        tolerance=tolerance,
    )
    try:
        # A `Conductor` must still process its last results, even if it may ask for no more.
        unfinished = driver.own_finished < budget or isinstance(driver.learner, Conductor)
        simulating = problem.simulator is not None and unfinished
        if simulating and not execution.open_loop(driver).run(deadline):
            warnings.warn(
                f"max_time ran out after {driver.own_finished} of {budget} simulations.",
                RuntimeWarning,
                stacklevel=2,
            )
        return driver.posterior()
    except Terminated:
        raise _with_work(SystemExit(128 + signal.SIGTERM), driver) from None
    except BaseException as error:
        _with_work(error, driver)
        raise
    finally:
        driver.close()


@contextmanager
def open_evaluator(
    problem: Problem,
    method: Method,
    budget: int,
    seed: int | None,
    workers: int,
    executor: Any,
    timeout: float | None,
    device: str,
) -> Iterator[tuple[Evaluator, Setting]]:
    """The simulator behind a budget and workers, for a user who calls a method's stages by hand."""
    method = checked_method(problem, method)
    if problem.simulator is None:
        raise ValueError("The problem has no simulator. Give it one.")
    budget = checked_integer("budget", budget, least=0)
    execution, device = Execution(workers, executor, timeout), _checked_device(device)
    driver = Driver(
        problem, method, seed=seed, directory=None, given=None, budget=budget, device=device
    )
    loop = execution.open_loop(driver)
    try:
        yield loop, driver.setting
    except BaseException as error:
        _with_work(error, driver)
        raise
    finally:
        loop.close()
        driver.close()


class Run:
    """An ask-and-tell interface, for simulations that run elsewhere.

    With a `directory`, every call is stored, and a new `Run` on it carries on. It holds the
    directory until `close`, the end of a `with` block, or a newer run in the same process.

    Args:
        budget: the most simulations that `ask` will hand out, which the method plans for.
        wait: seconds to wait for another process to release the directory.

    The other arguments are those of `infer`.

    Examples:
        >>> with lfi.Run(lfi.Problem({"mu": stats.norm()}, observed=0.5), budget=40) as run:
        ...     ids, theta = run.ask(10)
        ...     run.tell(ids, np.random.default_rng(0).normal(theta, 0.1))
        ...     run.simulations
        Simulations(10 rows, 0 failed)
    """

    def __init__(
        self,
        problem: Problem,
        method: Method | None = None,
        *,
        seed: int | None = None,
        directory: PathLike | None = None,
        simulations: Simulations | PathLike | None = None,
        budget: int | None = None,
        device: str = "cpu",
        wait: float = 1.0,
        tolerance: float | None = None,
    ) -> None:
        method = checked_method(problem, method)
        self._driver = Driver(
            problem,
            method,
            seed=seed,
            directory=directory,
            given=_given(problem, method, simulations),
            budget=None if budget is None else checked_integer("budget", budget, least=0),
            device=_checked_device(device),
            patience=finite_number("wait", wait),
            by_hand=True,
            tolerance=tolerance,
        )

    @property
    def seed(self) -> int:
        """The seed that fixes this run."""
        return self._driver.setting.seed

    @property
    def simulations(self) -> Simulations:
        """The results told so far, in order of id."""
        return self._driver.simulations()

    @property
    def remaining(self) -> int | None:
        """How many more simulations the budget lets `ask` hand out; None if there is no budget."""
        total = self._driver.setting.total
        return None if total is None else max(0, total - self._driver.table.issued)

    def ask(self, n: int = 1) -> tuple[Array, Array]:
        """New simulations to run: ids (n,) and parameters (n, d), fixed ones included.

        There are fewer once `budget` is near, or if the method must first be told pending results.
        There are none once the `tolerance` is reached. In a study, `experiments` and `inputs` say
        what else each id's simulation takes.
        """
        n = checked_integer("n", n)
        table, method = self._driver.table, self._driver.method
        n = n if self.remaining is None else min(n, self.remaining)
        if n:
            method.capabilities.check_request(type(method).__name__, table.issued + n)
        first = table.issued
        tolerance = self._driver.setting.tolerance or 0
        error = self._driver.error_if_due() if n and table.finished == first else None
        if n and (error is None or error > tolerance):
            self._driver.propose(n)
        ids = np.arange(first, table.issued)
        return ids, self._parameters(ids)

    def pending(self) -> tuple[Array, Array]:
        """The ids (m,) and parameters (m, d) that were asked for and have not been told."""
        ids = self._driver.table.pending_ids()
        return ids, self._parameters(ids)

    def experiments(self, ids: Any) -> list[str]:
        """In a study, the name of the experiment that each of `ids` (n,) is to simulate."""
        study, table = self._driver.problem.study, self._driver.table
        if study is None:
            raise ValueError("This problem has one data set, and no experiments.")
        ids = [checked_integer("Each of ids", i, least=0) for i in np.atleast_1d(ids).tolist()]
        if unknown := [index for index in ids if index >= table.issued]:
            raise ValueError(f"id {unknown[0]} is unknown: ask has not given it.")
        return [study.names[int(table.theta[index, -1])] for index in ids]

    def inputs(self, ids: Any) -> list[dict[str, Any]]:
        """In a study, the inputs that the simulation of each of `ids` (n,) takes by keyword."""
        names = self.experiments(ids)
        return [dict(self._driver.problem.observed[name].inputs) for name in names]

    def tell(self, ids: Any, outputs: Sequence[Any] | Any) -> None:
        """Record the simulator's output for each id: all of them or, on an error, none.

        NaN, None or an exception in place of an output records a failure.

        Args:
            ids: (n,), from `ask` and in any order; or a single id, with a single output.
            outputs: n outputs, each shaped like the observed data.
        """
        if np.ndim(ids) == 0:
            ids, outputs = [ids], [outputs]
        ids = [checked_integer("Each of ids", index, least=0) for index in np.asarray(ids).tolist()]
        study = self._driver.problem.study
        outputs = (
            rows_of(outputs) if study else listed_outputs(self._driver.problem.summariser, outputs)
        )
        if not hasattr(outputs, "__len__") or len(outputs) != len(ids):
            raise ValueError(f"outputs must hold one output for each of the {len(ids)} ids.")
        table = self._driver.table
        seen = set()
        for index in ids:
            if index >= table.issued:
                raise ValueError(
                    f"id {index} is unknown: ask has not given it. Nothing was recorded."
                )
            if table.done[index] or index in seen:
                raise ValueError(f"id {index} was already told. Nothing was recorded.")
            seen.add(index)
        summariser = self._driver.problem.summariser
        if study is not None:
            outputs = [tagged(int(table.theta[i, -1]), output) for i, output in zip(ids, outputs)]
        outcomes = [summarise(summariser, i, [output]) for i, output in zip(ids, outputs)]
        for outcome in outcomes:
            if outcome.wrong_shape is not None:
                raise OutputMismatch(
                    f"{outcome.wrong_shape} This was id {outcome.first}; to record it as a "
                    "failure, tell None. Nothing was recorded."
                )
        self._driver.record(outcomes)

    def posterior(self) -> Posterior:
        """The posterior from the results so far. It does not change what `ask` gives next."""
        return self._driver.posterior()

    def close(self) -> None:
        """Release the directory."""
        self._driver.close()

    def _parameters(self, ids: Array) -> Array:
        problem = self._driver.problem
        prior = problem.prior if problem.study is None else problem.study.own
        return prior.signature.complete(self._driver.table.theta[ids, : len(prior.names)])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def load(directory: PathLike) -> StoredPosterior:
    """The simulations and posterior draws in a run's directory, or in a file from `save`.

    It needs no user code, and executes none.

    Args:
        directory: the `directory=` of a run, or the path that was given to `Posterior.save`.

    Returns:
        A `Posterior` that holds the stored draws, but not the fitted surrogate.
    """
    path = Path(directory).expanduser().resolve()
    if path.is_file():
        return StoredPosterior.from_file(path)
    with Store(path, write=False) as store, store.transaction():
        facts, arrays = store.facts(), store.arrays("posterior")
        stated = facts["problem"]
        observed, labels = np.atleast_2d(stated["observed"]), Labels.from_json(stated.get("labels"))
        table = SimulationTable(stated["names"], observed.shape[1], stated.get("fixed", {}), labels)
        if study := stated.get("study"):
            roster, observed = Roster(**study["roster"]), np.array([study["largest"]])
            table = SimulationTable(roster.columns, 1, study["fixed"], roster=roster)
        table.read(store)
        (StudyScreen if study else Screen)(table, observed).update(final=True)
    ids = np.flatnonzero(table.done)

    def read_output(row: int) -> Array | None:
        with Store(path, write=False) as store, store.transaction():
            return store.output(int(ids[row])) if row < len(ids) else None

    posterior = StoredPosterior(stated["names"], table.simulations(), arrays, read_output)
    if labels is not None:
        gaps, how = np.isnan(observed).all(0), stated.get("align")
        summariser = Summariser(None, labels.shape, gaps, labels=labels, align=how)
        posterior.simulations = posterior.simulations.widened(summariser)
    # The stored outputs can be set beside the data only if those are all there, and free of noise.
    comparable = not {"observed_digest", "noise", "study"} & facts["problem"].keys()
    bind(posterior, None, np.array(facts["problem"]["observed"]) if comparable else None)
    if words := facts.get("posterior"):
        posterior.notes, posterior.warnings = words["notes"], words["warnings"]
        posterior._evidence_fields = words.get("evidence", {})
        if words["simulations"] < table.finished:
            posterior.warnings.append(
                f"The draws date from when the run had {words['simulations']} simulations."
            )
    return posterior


def read_simulations(
    source: PathLike,
    problem: Problem,
    columns: Sequence[str] | None = None,
    *,
    usual_order: Sequence[str] = (),
    most: int | None = None,
    index: Sequence[str] | None = None,
    by: Sequence[str] = (),
) -> Simulations:
    """The simulations in a table, a run or a saved posterior. See `read_table` for the options."""
    path = Path(source).expanduser()
    if holds_a_result(path):
        return load(path).simulations
    prior, conditions = problem.prior, {}
    if (study := problem.study) is not None:
        prior, usual_order = study.own, named_values(*study.summariser.each)
        conditions = {"by": by, "inputs": list(study.roster.inputs[0])}
    optional = list(prior.fixed)
    contents = read_table(
        path, prior.names, columns, optional, usual_order, most, index, **conditions
    )
    return Simulations.from_contents(contents)


def named_values(*summarisers: Summariser | None) -> list[str]:
    """The names of the observed values, in those of the data sets where each has its own."""
    names: list[str] = []
    for summariser in filter(None, summarisers):
        keys = {} if summariser.stored_labels is None else summariser.stored_labels.by_key()
        names += map(str, keys if len(keys) == summariser.size else ())
    return list(dict.fromkeys(names))


def checked_method(problem: Problem, method: Method | None) -> Method:
    """`method`, or the default one, once it and the `problem` are known to be of their types."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an lfi.Problem; got {problem!r}.")
    if method is not None and not isinstance(method, Method):
        raise TypeError(f"method must be an instance, such as lfi.BOLFI(); got {method!r}.")
    return method or EmulatedLikelihood()


def _checked_device(device: str) -> str:
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (RuntimeError, AssertionError, TypeError) as error:
        raise ValueError(f"device={device!r} cannot be used here ({error}). Use 'cpu'.") from None
    return str(device)


def _given(
    problem: Problem, method: Method, simulations: Simulations | PathLike | None
) -> Simulations | None:
    if simulations is None:
        return None
    if isinstance(simulations, str | os.PathLike):
        order, most = named_values(problem.summariser), method.capabilities.most_simulations
        simulations = read_simulations(simulations, problem, usual_order=order, most=most)
    if not isinstance(simulations, Simulations):
        raise TypeError(
            f"simulations must be lfi.Simulations(theta, summaries), or the path of a CSV file "
            f"or a run; got a {type(simulations).__name__}."
        )
    return simulations


def _with_work(error: BaseException, driver: Driver) -> BaseException:
    simulations = driver.simulations()
    error.simulations = simulations  # type: ignore[attr-defined]
    if not simulations.failed.all():
        where = f" The same call resumes from {driver.store.directory}." if driver.store else ""
        error.add_note(
            f"{len(simulations)} finished simulations are in this error's .simulations.{where}"
        )
    return error
