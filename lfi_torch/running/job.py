"""One block of simulations, wherever it runs. Worker processes import this, so it avoids torch."""

import os
import random
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from subprocess import CalledProcessError
from typing import Any, NamedTuple

import numpy as np

from lfi_torch.problem.arrays import Array
from lfi_torch.problem.command import ProgramFailed
from lfi_torch.problem.matching import OutputMismatch, WrongShape
from lfi_torch.problem.simulators import Reparameterized, Simulator
from lfi_torch.problem.summaries import Summariser, Whole, rows_of
from lfi_torch.running.generators import carried_generators, module_generators, reseed_generators

NOT_FINITE = "The output holds NaN or infinity."
WRONG_SHAPE = "Wrong shape: "  # how such a failure's message starts
# What a scheduler or a terminal sends to a whole job. A crash or the memory killer sends others.
STOP_SIGNALS = [
    getattr(signal, name)
    for name in ("SIGTERM", "SIGINT", "SIGHUP", "SIGUSR1", "SIGUSR2")
    if hasattr(signal, name)
]
_ROWS_TO_TRY = 10  # alone, of a block that raised; if all raise too, the driver decides
_LONGEST_ERROR = 8000  # characters; a longer message keeps its start and its end
_INTERPRETER = os.urandom(8)  # process ids repeat between hosts, and nearly always in containers


class FixedNoise(NamedTuple):
    """The noise seed (n,) of each row of a request, in place of the one that its id would give."""

    seeds: Array
    derivatives: bool = False  # whether to differentiate, which needs a Reparameterized simulator


@dataclass
class Outcome:
    """The results of the simulations with ids `first`, `first` + 1 and so on."""

    first: int
    summaries: Array  # (n, k), NaN where failed
    errors: dict[int, str]  # by id
    outputs: dict[int, Array] = field(default_factory=dict)  # by id, when they are kept
    signalled: bool = False  # ended from outside, perhaps because the whole job is stopping
    jacobians: Array | None = None  # (n, k, d), where they were asked for
    interrupted: bool = False  # ended by one of the `STOP_SIGNALS`, so worth running again
    raised: bool = False  # the call of the simulator raised an exception
    unrun: int = 0  # further rows of the block, which were left for another call
    # By id, an output's labels as JSON and its flat values, if its row of `summaries` is not all.
    whole: dict[int, Whole] = field(default_factory=dict)

    @property
    def wrong_shape(self) -> str | None:
        """What was wrong with the first output of the wrong shape, if there was one."""
        messages = (text for text in self.errors.values() if text.startswith(WRONG_SHAPE))
        return next((text.removeprefix(WRONG_SHAPE) for text in messages), None)

    @classmethod
    def failure(
        cls, first: int, shape: tuple[int, int], error: str, signalled: bool = False
    ) -> "Outcome":
        """The outcome of a block of `shape` (n, k) whose simulations all failed with `error`."""
        errors = dict.fromkeys(range(first, first + shape[0]), error)
        return cls(first, np.full(shape, np.nan), errors, signalled=signalled)


def simulation_rng(seed: int, index: int) -> np.random.Generator:
    """The generator of the simulation, or the block, that has id `index`."""
    return np.random.default_rng(np.random.SeedSequence([seed, index], pool_size=8))


def summarise(summariser: Summariser, first: int, outputs: Any, keep: bool = False) -> Outcome:
    """The outcome of `outputs`, a sequence in which None or an exception stands for a failure."""
    errors: dict[int, str] = {}
    whole: dict[int, Whole] = {}
    summaries = summariser.whole_block(outputs)
    if summaries is None:
        summaries = np.full((len(outputs), summariser.size), np.nan)
        for row, output in enumerate(outputs):
            try:
                if isinstance(output, BaseException):
                    errors[first + row] = _described(output)
                elif output is None:
                    errors[first + row] = "The simulator returned None."
                else:
                    summaries[row], more = summariser.read(output)
                    if more is not None:
                        whole[first + row] = more
            except WrongShape as error:
                errors[first + row] = f"{WRONG_SHAPE}{error}"
            except OutputMismatch:
                raise
            except Exception as error:
                errors[first + row] = _described(error)
    faults = summariser.outside_support(summaries)
    faults |= dict.fromkeys(np.flatnonzero(summariser.not_finite(summaries)).tolist(), NOT_FINITE)
    summaries[list(faults)] = np.nan
    errors = {first + row: fault for row, fault in faults.items()} | errors
    whole = {index: output for index, output in whole.items() if index not in errors}
    outcome = Outcome(first, summaries, errors, whole=whole)
    for row, output in enumerate(outputs if keep else []):
        try:
            outcome.outputs[first + row] = summariser.kept(output)
        except TypeError as error:
            if first + row not in outcome.errors:
                raise OutputMismatch(str(error)) from None
    return outcome


def listed_outputs(summariser: Summariser, outputs: Any) -> Any:
    """A table of outputs, as a sequence of them. It keeps its labels only if they matter."""
    labels_matter = any([summariser.labels, summariser.columns, summariser.summary is not None])
    return (
        outputs.to_numpy()
        if hasattr(outputs, "to_numpy") and not labels_matter
        else rows_of(outputs)
    )


def _process() -> tuple[bytes, int]:
    return _INTERPRETER, os.getpid()


@dataclass(frozen=True)
class Job:
    """All that a process needs in order to simulate."""

    simulator: Simulator
    summariser: Summariser
    names: Sequence[str]
    seed: int
    keep_outputs: bool
    driver: tuple[tuple[bytes, int], int] = field(
        default_factory=lambda: (_process(), threading.get_ident())
    )
    device: str = "cpu"  # where a Reparameterized simulator runs
    generators: Sequence[Any] = ()  # the simulator's own, in a copy that has travelled to a worker

    def __call__(self, first: int, theta: Array, noise: FixedNoise | None = None) -> Outcome:
        with self.in_a_row() as run:
            return run(first, theta, noise)

    @contextmanager
    def in_a_row(self) -> Iterator[Callable[[int, Array, FixedNoise | None], Outcome]]:
        """A stand-in for the job that saves and restores the global generators only once."""
        with self._global_streams() as reseed:
            yield partial(self._run, reseed)

    def _run(
        self, reseed: Callable[[int], None], first: int, theta: Array, noise: FixedNoise | None
    ) -> Outcome:
        """A block in one call or, if that raises, row by row, to find the rows that fail.

        Bisection would take fewer calls, but would run a row up to log n times, and not twice.
        """
        outcome = self._block(reseed, first, theta, noise)
        if not outcome.raised or outcome.signalled or len(theta) == 1:
            return outcome
        parts: list[Outcome] = []
        for i, row in enumerate(theta[:, None]):
            own = noise and FixedNoise(noise.seeds[i : i + 1], noise.derivatives)
            try:
                parts.append(self._block(reseed, first + i, row, own))
            except OutputMismatch:  # it cannot take a single row
                return outcome
            if len(parts) == _ROWS_TO_TRY and all(part.raised for part in parts):
                break
        return replace(joined(parts), unrun=len(theta) - len(parts))

    def _block(
        self, reseed: Callable[[int], None], first: int, theta: Array, noise: FixedNoise | None
    ) -> Outcome:
        def simulate(rows: Array, index: int) -> Any:
            reseed(index)
            reseed_generators(self.generators, self.seed, index)
            arguments = (
                *self.simulator.with_fixed(rows, self.names),
                simulation_rng(self.seed, index),
            )
            if isinstance(self.simulator, Reparameterized):
                return self.simulator.simulate(*arguments, self.device)
            return self.simulator.simulate(*arguments)

        if noise is None:
            return self._outcome(first, theta, partial(simulate, theta, first))
        if isinstance(self.simulator, Reparameterized):
            reseed(first)
            return self._reparameterized(self.simulator, first, theta, noise)
        # In a batch, a row's random numbers depend on the other rows. So each has a call.
        rows = enumerate(zip(theta[:, None], noise.seeds.tolist()))
        return joined(
            [self._outcome(first + i, row, partial(simulate, row, seed)) for i, (row, seed) in rows]
        )

    def _reparameterized(
        self, simulator: Reparameterized, first: int, theta: Array, noise: FixedNoise
    ) -> Outcome:
        import torch

        from lfi_torch.problem.tensors import summary_jacobians

        leaf = torch.from_numpy(theta.copy()).to(self.device).requires_grad_(noise.derivatives)
        traced = []

        def simulate() -> Any:
            with torch.set_grad_enabled(noise.derivatives):
                traced.append(outputs := simulator.at_seeds(leaf, self.seed, noise.seeds))
            return outputs.detach() if isinstance(outputs, torch.Tensor) else outputs

        outcome = self._outcome(first, theta, simulate)
        if noise.derivatives and traced:
            summariser = self.summariser
            rows = np.flatnonzero(~summariser.not_finite(outcome.summaries))
            with torch.enable_grad():
                outcome.jacobians = summary_jacobians(
                    summariser.summary, traced[0], leaf, rows, summariser.size
                )
        return outcome

    def _outcome(self, first: int, theta: Array, simulate: Callable[[], Any]) -> Outcome:
        try:
            outputs = simulate()
        except (Exception, SystemExit) as error:
            shape, number = (len(theta), self.summariser.size), _signal_behind(error)
            failure = Outcome.failure(first, shape, _described(error), number is not None)
            return replace(failure, raised=True, interrupted=number in STOP_SIGNALS)
        outputs = listed_outputs(self.summariser, outputs)
        if (
            getattr(outputs, "ndim", 1) == 0
            or not hasattr(outputs, "__len__")
            or len(outputs) != len(theta)
        ):
            got = (
                f"shape {tuple(outputs.shape)}"
                if hasattr(outputs, "shape")
                else f"a {type(outputs).__name__}"
            )
            raise OutputMismatch(
                f"A {type(self.simulator).__name__} simulator must return one output for each row "
                f"of theta, which had shape {theta.shape}; it returned {got}."
            )
        try:
            outcome = summarise(self.summariser, first, outputs, self.keep_outputs)
            if len(outcome.errors) == len(theta) > 1 and outcome.wrong_shape is not None:
                raise OutputMismatch(outcome.wrong_shape)  # too many to charge to the budget
        except OutputMismatch as error:
            raise mismatch_at(str(error), first, theta[0]) from None
        return outcome

    def __reduce__(self) -> tuple[Any, ...]:
        """Travel by cloudpickle under any executor, so that lambdas and closures work."""
        import cloudpickle

        parts = self.simulator, self.summariser, self.names, self.seed, self.keep_outputs
        generators = carried_generators(self.simulator)
        return _unpack, (cloudpickle.dumps((*parts, self.driver, self.device, generators)),)

    @contextmanager
    def _global_streams(self) -> Iterator[Callable[[int], None]]:
        """A function that seeds the global generators too, for simulators that ignore `rng`."""
        at_home = self.driver[0] == _process()
        if at_home and self.driver[1] != threading.get_ident():
            yield lambda _: None  # threads share one stream, and reseeding would make them repeat
            return
        torch = sys.modules.get("torch")
        # The GPUs' generators are listed only once CUDA is in use.
        streams = [torch.default_generator, *torch.cuda.default_generators] if torch else []
        saved = at_home and (
            random.getstate(),
            np.random.get_state(),
            [stream.get_state() for stream in streams],
        )

        def reseed(index: int) -> None:
            sequence = np.random.SeedSequence([self.seed, index], spawn_key=[0])
            words = sequence.generate_state(3).tolist()
            random.seed(words[0])
            np.random.seed(words[1])
            for stream in streams:
                stream.manual_seed(words[2])

        try:
            yield reseed
        finally:
            if saved:
                random.setstate(saved[0])
                np.random.set_state(saved[1])
                for stream, state in zip(streams, saved[2]):
                    stream.set_state(state)


def mismatch_at(message: str, index: int, theta: Array) -> OutputMismatch:
    """The error for an output that cannot be compared, which says where it was simulated."""
    return OutputMismatch(
        f"{message} This was id {index}, at theta = {theta.tolist()}. Where the simulator has no "
        "result, have it raise or return NaN."
    )


def joined(parts: Sequence[Outcome]) -> Outcome:
    """One outcome from those of consecutive ids."""
    if len(parts) == 1:
        return parts[0]
    jacobians = None
    if known := [part.jacobians for part in parts if part.jacobians is not None]:
        gap = np.full(known[0].shape[1:], np.nan)
        jacobians = np.concatenate(
            [[gap] * len(p.summaries) if p.jacobians is None else p.jacobians for p in parts]
        )
    return Outcome(
        parts[0].first,
        np.concatenate([part.summaries for part in parts]),
        {index: error for part in parts for index, error in part.errors.items()},
        {index: output for part in parts for index, output in part.outputs.items()},
        any(part.signalled for part in parts),
        jacobians,
        any(part.interrupted for part in parts),
        whole={index: output for part in parts for index, output in part.whole.items()},
    )


def _unpack(payload: bytes) -> Job:
    import cloudpickle

    job = Job(*cloudpickle.loads(payload))
    if job.driver[0] == _process():  # the module is then the user's own, and so is its state
        return job
    imported = module_generators(getattr(job.simulator, "function", None))
    return replace(job, generators=[*job.generators, *imported])


def _signal_behind(error: BaseException) -> int | None:
    """The signal that ended the program whose failure `error` reports, if one did."""
    if isinstance(error, CalledProcessError) and error.returncode < 0:
        return -error.returncode
    return getattr(error, "signal", None) if isinstance(error, ProgramFailed) else None


def _described(error: BaseException) -> str:
    # The traceback of an external program's failure would show only this library's own code.
    lines = [str(error)] if isinstance(error, ProgramFailed) else traceback.format_exception(error)
    text = "".join(lines).rstrip()
    # Undecodable bytes in a message must not keep it out of the store.
    text = text.encode(errors="backslashreplace").decode()
    half = _LONGEST_ERROR // 2
    return text if len(text) <= _LONGEST_ERROR else f"{text[:half]}\n...\n{text[-half:]}"
