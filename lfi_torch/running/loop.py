"""Propose, simulate and record, until the budget or the time is spent."""

import math
import queue
import time
from collections import Counter, deque
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

import numpy as np

from lfi_torch.problem.arrays import Array
from lfi_torch.problem.simulations import Simulations
from lfi_torch.problem.simulators import Reparameterized
from lfi_torch.running.backends import Backend, InProcess
from lfi_torch.running.capabilities import NOISE_IS_NOT_SEEDED
from lfi_torch.running.driver import Driver
from lfi_torch.running.giving_up import FirstSuccess
from lfi_torch.running.interface import BudgetSpent, Conductor
from lfi_torch.running.job import FixedNoise, Outcome, joined
from lfi_torch.running.progress import Progress
from lfi_torch.running.stopping import Signals
from lfi_torch.running.store import StoreUnavailable
from lfi_torch.running.table import blocks

_CALLS_IN_A_BLOCK = 64  # of a Batched simulator with fixed noise, which is called row by row
# In a batch of this many rows, those that end within these seconds are stored together.
_MANY_ROWS, _BURST_SECONDS = 200, 0.02
_MOST_REPEATS = 3  # of an interrupted block: a job may be warned, cancelled and then ended
_POLL_SECONDS = 0.1  # the longest wait for a result, so that the loop stays responsive


class SimulatorError(RuntimeError):
    """Every simulation failed."""


class _OutOfTime(BaseException):
    """The deadline has passed. It is no Exception, so that a conductor's handlers let it by."""


class Loop:
    """Keeps up to `width` blocks running. A batch waits for the last one unless `asynchronous`.

    It is also the `Evaluator` of a method that calls the simulator itself.
    """

    def __init__(
        self,
        driver: Driver,
        backend: Backend,
        width: int,
        asynchronous: bool,
        progress: Progress,
        give_up_after: int | None = None,
    ) -> None:
        assert driver.problem.simulator is not None and driver.setting.total is not None
        self.driver, self.backend, self.progress = driver, backend, progress
        self.width, self.asynchronous = width, asynchronous
        self.limit = driver.setting.total
        self.block_size = driver.problem.simulator.block_size
        self._seeded_size = self.block_size  # of a block whose rows have fixed noise
        self._one_by_one = False  # whether rows run singly, and in this process
        if not isinstance(driver.problem.simulator, Reparameterized):
            self._one_by_one = isinstance(backend, InProcess) and self.block_size == 1
            self._seeded_size = 1 if backend.timeout else min(self.block_size, _CALLS_IN_A_BLOCK)
        self._waiting: deque[tuple[int, int]] = deque()
        for first, end in driver.table.pending_blocks(self.block_size, self.limit):
            self._enqueue(first, end)
        self._running = 0
        self._closing = False
        self._deadline = math.inf
        self._finished: queue.SimpleQueue[Outcome | BaseException] = queue.SimpleQueue()
        self._signals = Signals()
        self._repeats: Counter[int] = Counter()  # by a block's first id
        self._success = FirstSuccess(driver.table, driver.setting.given, give_up_after)

    def run(self, deadline: float = math.inf) -> bool:
        """Say whether the budget was spent before `deadline`, on `time.monotonic`'s clock."""
        self._deadline = deadline
        learner = self.driver.learner
        complete = True
        with self._signals:
            try:
                self._work(proposing=not isinstance(learner, Conductor))
                if isinstance(learner, Conductor):
                    with self._signals.interruptible():
                        learner.conduct(self)
                simulated = self.driver.table.finished > self.driver.setting.given
                if simulated and not self._success.seen:
                    self._give_up()
            except _OutOfTime:
                complete = False
            finally:
                self.close()
            self._signals.raise_if_received()
        return complete

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickled posterior reaches its run's loop, which has ended and is left behind."""
        return object, ()

    def close(self) -> None:
        """End whatever is still running."""
        self._closing = True
        self.backend.close()
        self.progress.close()

    @property
    def remaining(self) -> int:
        """How many more simulations the budget allows."""
        return max(0, self.limit - self.driver.table.issued + self.driver.replay.awaited)

    def done(self) -> Simulations:
        """A view of the finished simulations, as the method sees them."""
        return self.driver.done()

    def simulate(self, theta: Array) -> Array:
        """The summaries (n, k) at `theta` (n, d), NaN where a simulation failed."""
        return self.driver.summaries(self._request(theta, None), len(theta))

    def simulate_seeded(self, theta: Array, seeds: Array) -> Array:
        """As `simulate`, with each row's noise fixed by its entry in `seeds` (n,)."""
        first = self._request(theta, FixedNoise(np.array(seeds, np.int64)))
        return self.driver.summaries(first, len(theta))

    def differentiate(self, theta: Array, seeds: Array) -> tuple[Array, Array]:
        """As `simulate_seeded`, with the summaries' Jacobians (n, k, d)."""
        first = self._request(theta, FixedNoise(np.array(seeds, np.int64), derivatives=True))
        shape = len(theta), self.driver.problem.summariser.size, theta.shape[1]
        summaries = self.driver.summaries(first, len(theta))
        jacobians = self.driver.replay.take_jacobians(first, shape)
        jacobians[np.isnan(summaries).all(1)] = np.nan  # a bad run has derivatives of its own
        gaps = self.driver.problem.summariser.gaps
        return summaries, jacobians if gaps is None else jacobians[:, ~gaps]

    def keep(self, name: str, arrays: dict[str, Array]) -> None:
        """Store the result of a stage, without interruption."""
        with self._signals.interruptible(False):
            self.driver.keep(name, arrays)
        self._signals.raise_if_received()

    def recall(self, name: str) -> dict[str, Array]:
        """What `keep` stored under `name`; empty if nothing."""
        return self.driver.recall(name)

    def _request(self, theta: Array, noise: FixedNoise | None) -> int:
        """Finish these simulations, and return the first one's id."""
        if noise is not None and self.driver.problem.noise is not None:
            raise ValueError(NOISE_IS_NOT_SEEDED)
        if noise is not None and len(theta):
            first = self.driver.replay.find(self.driver.table, theta, noise)
            if first is not None:
                return first
        if len(theta) > self.remaining:
            raise BudgetSpent(
                f"{len(theta)} simulations were asked for; the budget has {self.remaining} left."
            )
        with self._signals.interruptible(False):
            first = self.driver.issue(theta, noise)
            self._enqueue(first, first + len(theta))
            self._work(proposing=False)
        self._signals.raise_if_received()
        return first

    def _enqueue(self, first: int, end: int) -> None:
        seeded = self.driver.replay.noise(first, end) is not None
        self._waiting.extend(blocks(first, end, self._seeded_size if seeded else self.block_size))

    def _work(self, proposing: bool) -> None:
        """Finish what was issued and, if `proposing`, all that the learner goes on to propose."""
        stalled = False  # the learner had nothing to propose, and no result has come in since
        in_bursts = False  # the waiting rows belong to a batch that is large enough for bursts
        while True:
            least = 1 if in_bursts or self.driver.store is None else _MANY_ROWS
            in_bursts = len(self._waiting) >= least
            wants_more = proposing and self.remaining > 0 and not stalled
            if not (wants_more or self._running or self._waiting):
                return
            can_start = self._can_start()
            if can_start and self._waiting:
                self._start_waiting(in_bursts)
            elif can_start and wants_more and (self.asynchronous or not self._running):
                proposing = not self._is_precise_enough()
                stalled = proposing and not self._propose()
            elif self._collect(min(_POLL_SECONDS, self._deadline - time.monotonic())):
                stalled = False

    def _can_start(self) -> bool:
        """Whether to start more work now. It raises if the run must end."""
        self._signals.raise_if_received()
        if time.monotonic() >= self._deadline:
            raise _OutOfTime
        if self._success.overdue():
            # Failures are often quicker than successes, so what is running is awaited first.
            if not self._running:
                self._give_up()
            return False
        return self._running < self.width and self._finished.empty()

    def _start_waiting(self, in_bursts: bool) -> None:
        if in_bursts and self._one_by_one and self._success.seen:
            self._burst()
        else:
            self._submit(*self._waiting.popleft())

    def _propose(self) -> bool:
        """Queue the learner's next batch, and say whether it had one."""
        n = min(self.driver.learner.batch_size(self.driver.table.issued), self.remaining)
        with self._signals.interruptible():
            first, theta = self.driver.propose(n)
        self._enqueue(first, first + len(theta))
        return len(theta) > 0

    def _is_precise_enough(self) -> bool:
        with self._signals.interruptible():
            error = self.driver.error_if_due()
        if error is None:
            return False
        self.progress.show_error(error)
        return error <= (self.driver.setting.tolerance or 0)

    def _submit(self, first: int, end: int) -> None:
        theta, noise = self.driver.table.theta[first:end], self.driver.replay.noise(first, end)
        with self._signals.interruptible():
            future = self.backend.submit(first, theta, noise)
        self._running += 1
        future.add_done_callback(self._keep)

    def _burst(self) -> None:
        """Run waiting rows in this process for a moment, and record them together.

        For a very quick simulator, recording each row would take longer than simulating it.
        """
        assert isinstance(self.backend, InProcess)
        theta, replay, outcomes = self.driver.table.theta, self.driver.replay, []
        until, first = time.perf_counter() + _BURST_SECONDS, self._waiting[0][0]
        try:
            with self.backend.job.in_a_row() as run, self._signals.interruptible():
                while self._waiting and self._waiting[0][0] == first:
                    _, end = self._waiting.popleft()
                    outcome = run(first, theta[first:end], replay.noise(first, end))
                    stopping = self._signals.received is not None
                    if self._is_repeated(outcome):
                        self._waiting.appendleft((first, end))
                        break
                    if not (stopping and outcome.errors):
                        outcomes.append(outcome)
                    if stopping or outcome.wrong_shape or time.perf_counter() >= until:
                        break
                    first = end
        finally:
            if outcomes:
                self.driver.record([outcome := joined(outcomes)], even_unstored=True)
                self.progress.add(outcome)
        if outcomes:
            self._success.note(joined(outcomes))

    def _is_repeated(self, outcome: Outcome) -> bool:
        """Whether it is to be run again: a signal to the whole job says nothing of its theta."""
        self._repeats.update([outcome.first] * outcome.interrupted)
        return outcome.interrupted and self._repeats[outcome.first] <= _MOST_REPEATS

    def _keep(self, future: Future[Outcome]) -> None:
        """Runs as the block ends, on whichever thread saw it, even while a surrogate is fitted."""
        try:
            outcome = future.result()
            if outcome.signalled:
                time.sleep(0.25)  # a scheduler signals all of a job's processes: ours may be next
            # What fails because the run is stopping says nothing about its parameters.
            stopping = self._closing or self._signals.received is not None
            if self._is_repeated(outcome):
                rows = len(outcome.summaries) + outcome.unrun
                outcome = Outcome(outcome.first, outcome.summaries[:0], {}, unrun=rows)
            elif not (stopping and len(outcome.errors) == len(outcome.summaries)):
                self.driver.record([outcome], even_unstored=True)
            self._finished.put(outcome)
        except BaseException as error:
            self._finished.put(error)

    def _collect(self, patience: float) -> bool:
        """Say whether a result came in."""
        try:
            outcome = self._finished.get(timeout=max(patience, 0))
        except queue.Empty:
            return False
        self._signals.raise_if_received()
        self._running -= 1
        if isinstance(outcome, StoreUnavailable):
            self._await_running()
        if isinstance(outcome, BaseException):
            raise outcome
        if outcome.unrun:
            start = outcome.first + len(outcome.summaries)
            self._waiting.appendleft((start, start + outcome.unrun))
        self.progress.add(outcome)
        self._success.note(outcome)
        return True

    def _await_running(self) -> None:
        """Let the running blocks end, as after a full disk: the table can still hold them."""
        while self._running and self._signals.received is None:
            if (left := self._deadline - time.monotonic()) <= 0:
                return
            with suppress(queue.Empty):
                self._finished.get(timeout=min(_POLL_SECONDS, left))
                self._running -= 1

    def _give_up(self) -> None:
        # The fault is probably in the code, so its corrected version should not inherit these.
        self.driver.forget_own_results()
        raise SimulatorError(self._success.complaint())
