"""A run's state: its table, its method's learner, and the store that mirrors both."""

import copy
import os
import secrets
import threading
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from lfi_torch._utils.arguments import checked_integer, finite_number
from lfi_torch.posterior.result import Posterior, bind
from lfi_torch.problem.arrays import Array
from lfi_torch.problem.bad_runs import bad_runs_note
from lfi_torch.problem.problem import Problem
from lfi_torch.problem.simulations import Simulations
from lfi_torch.running import identity
from lfi_torch.running import tolerance as stopping_rule
from lfi_torch.running.interface import Conductor, Method, Setting, TooFewSimulations
from lfi_torch.running.job import FixedNoise, Outcome
from lfi_torch.running.provenance import digests_differ, simulator_digest
from lfi_torch.running.replay import ReplayCache
from lfi_torch.running.screen import NoScreen, Screen, StudyScreen
from lfi_torch.running.store import Store
from lfi_torch.running.table import SimulationTable

# A notebook cell that is run again must be able to reopen the directory that it opened by hand.
_yielding: "WeakValueDictionary[Path, Driver]" = WeakValueDictionary()


class Driver:
    """Every result is stored, in one transaction, before the caller hears of it.

    A proposal is stored with the first result after it, which halves the waits on the disk. One
    that is lost before then has cost no simulation, and is made again.
    """

    def __init__(
        self,
        problem: Problem,
        method: Method,
        *,
        seed: int | None,
        directory: str | os.PathLike[str] | None,
        given: Simulations | None,
        budget: int | None = None,
        workers: int = 1,
        device: str = "cpu",
        patience: float = 1.0,
        by_hand: bool = False,
        tolerance: float | None = None,
    ) -> None:
        if tolerance is not None:
            tolerance = finite_number("tolerance", tolerance, above=0)
        method.capabilities.check(type(method).__name__, problem, len(given or ()), tolerance)
        self._latest_look: Posterior | None = None  # the last one whose error was estimated
        if method.takes_varying_length(problem):
            problem = problem.with_varying_length()
        if given is not None and problem.study is not None:
            given = problem.study.tabulated(given)
        elif given is not None:
            given = given.at_fixed_values(problem.prior.signature)
            given = given.matched(problem.prior.names, problem.summariser)
        self.method, self._by_hand = method, by_hand
        self._set_problem(problem)
        self.replay = ReplayCache()
        self._guard, self._closed = threading.RLock(), False
        self._state: dict[str, Array] = {}
        self._unstored: list[tuple[int, Array]] = []
        self.store: Store | None = None
        self._notes: list[str] = []  # on the run itself, for the posterior
        self._code, self._began_before_format_3 = None, False
        if directory is not None and problem.simulator is not None:
            self._code = simulator_digest(problem.simulator)
        if seed is not None:
            seed = checked_integer("seed", seed, least=0)
        if directory is not None:
            path = Path(directory).expanduser().resolve()
            if (earlier := _yielding.pop(path, None)) is not None:
                earlier.close()
            self.store = Store(path, write=True, patience=patience)
            if by_hand:
                _yielding[path] = self
        try:
            resumed = (
                self.store is not None and not self.store.empty and not self._holds_nothing(given)
            )
            if resumed:
                seed, given_count = self._resume(seed, given)
            else:
                seed, given_count = secrets.randbits(53) if seed is None else seed, len(given or ())
            self.setting = Setting(seed, given_count, budget, workers, device, tolerance)
            if self._compared is not self.problem and self.problem.measurement is not None:
                measure = partial(self.problem.measurement, seed)
                self.table.measure_with(measure, self._compared.summariser.size)
            kind = Screen if problem.study is None else StudyScreen
            kind = NoScreen if method.replays and self._began_before_format_3 else kind
            self._screen = kind(self.table, self.problem.observed_summaries, not method.replays)
            self._restart_learner()
            if not resumed:
                self._begin(given)
            self._note_plans()
        except BaseException:
            self.close()
            raise

    @property
    def own_finished(self) -> int:
        """How many simulations have finished, besides those that the run was given."""
        return self.table.finished - self.setting.given

    def propose(self, n: int) -> tuple[int, Array]:
        """Issue at most `n` simulations: the first one's id, and their parameters (m, d)."""
        with self._guard:
            self._require_open()
            done = self.done()
            pending = self.table.theta[self.table.pending_ids()]
        try:
            theta = self.learner.propose(done, pending, n)
            return self.issue(theta), theta
        except BaseException:
            self._restart_learner()  # it may be half-way through a fit
            raise

    def issue(self, theta: Array, noise: FixedNoise | None = None) -> int:
        """Give ids to `theta` (n, d), note the learner's state, and return the first id."""
        with self._guard:
            self._require_open()
            first, state = self.table.issued, self._state
            if len(theta) == 0:
                return first
            if noise is not None:
                self.replay.add(first, noise)
            # A conductor is never restarted in memory, so only a store has a use for its state.
            if self.store is not None or not isinstance(self.learner, Conductor):
                state = {key: array.copy() for key, array in self.learner.state().items()}
            if self.store is not None and self._by_hand:  # the user may run these points at once
                with self.store.transaction():
                    self._put_proposals([(first, theta)], state)
                    self.store.put_fact("asked_by_hand", True)
            elif self.store is not None:
                self._unstored.append((first, theta.copy()))
            self.table.issue(theta)
            self._state = state
        return first

    def record(self, outcomes: Sequence[Outcome], even_unstored: bool = False) -> None:
        """Keep finished simulations. Any thread may call this."""
        with self._guard:
            self._require_open()
            stored = False
            try:
                if self.store is not None:
                    with self.store.transaction():
                        self._put_proposals(self._unstored, self._state)
                        for outcome in outcomes:
                            theta = self.table.theta[outcome.first :][: len(outcome.summaries)]
                            self.store.put_outcome(outcome, theta)
                            self.replay.write_outcome(self.store, outcome)
                    self._unstored = []
                stored = True
            finally:
                for outcome in outcomes if stored or even_unstored else []:
                    self.table.record(outcome)
                    self.replay.record(outcome)

    def keep(self, name: str, arrays: dict[str, Array]) -> None:
        """Store the result of a conductor's stage."""
        with self._guard:
            self._require_open()
            if self.store is None:
                self.replay.settle(self.table.issued, None)
                return
            with self.store.transaction():
                self.store.put_arrays(f"stage/{name}", arrays)
                self.replay.settle(self.table.issued, self.store)

    def recall(self, name: str) -> dict[str, Array]:
        """What `keep` stored under `name`; empty if nothing."""
        if self.store is None:
            return {}
        with self._guard, self.store.transaction():
            return self.store.arrays(f"stage/{name}")

    def done(self) -> Simulations:
        """A view of the finished simulations, as the method sees them."""
        with self._guard:
            self._screen.update()
            return self.table.simulations(compared=True)

    def summaries(self, first: int, n: int) -> Array:
        """Those (n, k) of the finished ids from `first` on, as the method sees them."""
        with self._guard:
            self._screen.update(first + n)
            return self.table.compared[first : first + n].copy()

    def simulations(self, compared: bool = False) -> Simulations:
        """A copy of the finished simulations; if `compared`, as the method sees them."""
        with self._guard:
            self._screen.update(final=True)
            return copy.deepcopy(self.table.simulations(compared))

    def error_if_due(self) -> float | None:
        """The posterior's estimated error, if the run has a tolerance and a look at it is due."""
        table = self.table
        due = stopping_rule.look_is_due(table.last_batch_start, table.issued)
        if self.setting.tolerance is None or not due:
            return None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # they concern a passing result
            try:
                self._latest_look = self._fitted(self.simulations(compared=True))
                return self._latest_look._error_for_stopping(self.setting.tolerance)
            except TooFewSimulations:
                return None

    def _fitted(self, done: Simulations) -> Posterior:
        posterior = self.learner.posterior(done)
        bind(posterior, self.problem.prior, self._compared.observed_summaries, self.learner.refit)
        if self._compared is not self.problem or self.table.whole:
            posterior.simulations = self.simulations()
        posterior.warnings += self.table.doubts
        for doubt in self.problem.doubts(posterior.simulations):
            if doubt not in posterior.warnings:
                posterior.warn(doubt)
        posterior.notes += self._notes + bad_runs_note(done.errors, np.flatnonzero(self.table.done))
        return posterior

    def posterior(self) -> Posterior:
        """The posterior from the finished simulations. Its draws and notes are stored."""
        self._require_open()
        done = self.simulations(compared=True)
        posterior, self._latest_look = self._latest_look, None
        # A look's warnings were silenced, so one that had any is fitted again to raise them.
        if posterior is None or len(posterior.simulations) != len(done) or posterior.warnings:
            posterior = self._fitted(done)
        if (tolerance := self.setting.tolerance) is not None:
            if (error := posterior._error_for_stopping(tolerance)) <= tolerance:
                posterior.notes.append(stopping_rule.reached(error, tolerance, len(done)))
            else:
                posterior.warn(stopping_rule.missed(error, tolerance))
        if self.store is not None:
            arrays = {"draws": posterior.reference_draws.numpy(), "map": posterior.map().numpy()}
            cautions = list(posterior.warnings)
            # A loaded run has no noise model, so it could not make this check for itself.
            finding = None if self.problem.noise is None else posterior._observation_finding()
            cautions += [str(finding)] if finding and finding.passed is False else []
            words = {
                "notes": posterior.notes,
                "warnings": cautions,
                "evidence": posterior._stored_evidence(),
            }
            with self._guard, self.store.transaction():
                self.store.put_arrays("posterior", arrays)
                self.store.put_fact(
                    "posterior", words | {"simulations": len(posterior.simulations)}
                )
        return posterior

    def forget_own_results(self) -> None:
        """Leave the store as if no simulation of this run had finished."""
        if self.store is not None:
            with self._guard, self.store.transaction():
                self.store.forget_results(self.setting.given)

    def close(self) -> None:
        """Release the store and its lock."""
        with self._guard:
            self._closed = True
            if self.store is not None:
                self.store.close()

    def _put_proposals(self, proposals: list[tuple[int, Array]], state: dict[str, Array]) -> None:
        assert self.store is not None
        for first, theta in proposals:
            self.store.put_batch(first, theta)
            self.replay.write_request(self.store, first)
        if proposals and state:
            self.store.put_arrays("state", state)

    def _require_open(self) -> None:
        if self._closed:
            raise ValueError("This run was closed, or a newer one took over its directory.")

    def _restart_learner(self) -> None:
        self.learner = self.method.start(self._compared, self.setting)
        self.learner.restore(self._state)

    def _holds_nothing(self, given: Simulations | None) -> bool:
        """Whether the stored run ended with no usable output, and has since been restated."""
        assert self.store is not None
        with self.store.transaction():
            facts, finished = self.store.facts(), self.store.counts()[1]
            if "seed" not in facts:
                raise ValueError(
                    f"{self.store.directory} was recovered without its full description, so it "
                    "cannot be resumed. Use a new directory, and give this one as simulations=."
                )
            own = self.store.outcomes(facts["given"]["count"])
            useful = any(
                outcome.wrong_shape is None or len(outcome.summaries) > 1 for outcome in own
            )
        if "asked_by_hand" in facts or "posterior" in facts or useful:
            return False
        if facts["given"]["count"] and not given:
            return False
        if finished > facts["given"]["count"] and self._simulator_differs(facts):
            return True
        return identity.problem_difference(facts["problem"], self.problem) is not None

    def _simulator_differs(self, facts: dict[str, Any]) -> bool:
        old, new = facts.get("simulator"), self._simulator_label()
        return bool(old and new and old != new) or digests_differ(facts.get("code"), self._code)

    def _begin(self, given: Simulations | None) -> None:
        outcome = None
        if given:
            failed = np.flatnonzero(given.failed.numpy()).tolist()
            errors = {row: given.errors.get(row, "Given as a failure.") for row in failed}
            outcome = Outcome(0, given.summaries.numpy(), errors, whole=dict(given.whole))
            self.table.issue(given.theta.numpy())
            self.table.record(outcome)
        if self.store is None:
            return
        facts: dict[str, Any] = {
            "problem": identity.describe_problem(self.problem),
            "method": identity.describe_method(self.method),
            "seed": self.setting.seed,
            "given": {
                "count": self.setting.given,
                "digest": identity.digest(given) if given else None,
            },
        }
        with self.store.transaction():
            self.store.create(facts)
            if outcome is not None:
                self.store.put_batch(0, self.table.theta[: self.table.issued])
                self.store.put_outcome(outcome, self.table.theta[: self.table.issued])

    def _set_problem(self, problem: Problem) -> None:
        """Take up `problem`, with an empty table."""
        self.problem, prior, summariser = problem, problem.prior, problem.summariser
        self._compared = problem if self.method.models_measurement else problem.compared()
        names, fixed, roster = prior.names, prior.fixed, None
        if (study := problem.study) is not None:
            names, fixed, roster = study.roster.columns, study.own.fixed, study.roster
        self.table = SimulationTable(
            names, summariser.size, fixed, summariser.stored_labels, summariser, roster
        )

    def _resume(self, seed: int | None, given: Simulations | None) -> tuple[int, int]:
        assert self.store is not None
        with self.store.transaction():
            facts = self.store.facts()
            self._began_before_format_3 = "align" not in facts["problem"]
            self._set_problem(identity.as_stored(facts["problem"], self.problem))
            difference = identity.problem_difference(facts["problem"], self.problem)
            difference = difference or identity.method_difference(facts["method"], self.method)
            if seed not in (None, facts["seed"]):
                difference = difference or f"its seed is {facts['seed']}, not {seed}"
            if given and identity.digest(given) != facts["given"]["digest"]:
                difference = difference or "it started from other simulations="
            old, new = facts.get("simulator"), self._simulator_label()
            if old and new and old != new and self.store.counts()[1] > facts["given"]["count"]:
                difference = difference or f"its simulator is {old!r}, not {new!r}"
            if difference:
                raise ValueError(
                    f"{self.store.directory} holds a different run: {difference}. Use a new "
                    "directory; to reuse these results, give this one as simulations=."
                )
            self.table.read(self.store)
            self.replay.read(self.store, facts.get("settled", 0))
            self._state = self.store.arrays("state")
        self.store.upgrade()  # only now, so that a refused call leaves the file as it was
        with self.store.transaction():
            self._note_changed_code(facts)
        return facts["seed"], facts["given"]["count"]

    def _note_changed_code(self, facts: dict[str, Any]) -> None:
        assert self.store is not None
        changes, own = facts.get("code_changes", []), self.table.finished - facts["given"]["count"]
        if own and digests_differ(facts.get("code"), self._code):
            warnings.warn(
                f"The simulator's code has changed since {self.store.directory} stored its {own} "
                "simulations, which are being reused. If the model itself has changed, use a new "
                "directory.",
                RuntimeWarning,
                stacklevel=5,
            )
            self.store.put_fact("code_changes", changes := sorted({*changes, own}))
        self._notes = [f"The simulator's code changed after {n} simulations." for n in changes]

    def _simulator_label(self) -> str | None:
        return None if self.problem.simulator is None else self.problem.simulator.label

    def _note_plans(self) -> None:
        if self.store is None:
            return
        budget, total = self.setting.budget, self.setting.total
        if total is not None:
            # Results may have come out of order, and the gaps below them are still to be run.
            held = self.table.finished + int((self.table.pending_ids() < total).sum())
            if held > total:
                raise ValueError(
                    f"budget={budget} counts resumed simulations, and {self.store.directory} "
                    f"already holds {self.table.issued - self.setting.given}, finished or "
                    "pending. Give at least that, or read the run with lfi.load."
                )
        with self.store.transaction():
            plans = {"budget": budget, "simulator": self._simulator_label(), "code": self._code}
            for name, value in plans.items():
                if value is not None:
                    self.store.put_fact(name, value)
