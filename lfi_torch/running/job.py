"""One block of simulations, wherever it runs. Worker processes import this, so it avoids torch."""

import os
import random
import sys
import threading
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lfi_torch.problem.arrays import Array, as_array
from lfi_torch.problem.simulators import Simulator
from lfi_torch.problem.summaries import OutputMismatch, Summariser

NOT_FINITE = "The output holds NaN or infinity."
_LONGEST_ERROR = 8000


@dataclass
class Outcome:
    """The results of the simulations with ids `first`, `first` + 1 and so on."""

    first: int
    summaries: Array  # (n, k), NaN where failed
    errors: dict[int, str]  # by id
    outputs: dict[int, Array] = field(default_factory=dict)  # by id, when they are kept
    signalled: bool = False  # ended from outside, perhaps because the whole job is stopping

    @classmethod
    def failure(
        cls, first: int, shape: tuple[int, int], error: str, signalled: bool = False
    ) -> "Outcome":
        errors = dict.fromkeys(range(first, first + shape[0]), error)
        return cls(first, np.full(shape, np.nan), errors, signalled=signalled)


def simulation_rng(seed: int, index: int) -> np.random.Generator:
    """The generator of the simulation, or the block, that has id `index`."""
    return np.random.default_rng(np.random.SeedSequence([seed, index], pool_size=8))


def summarise(summariser: Summariser, first: int, outputs: Any, keep: bool = False) -> Outcome:
    """The outcome of `outputs`, a sequence in which None or an exception stands for a failure."""
    errors: dict[int, str] = {}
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
                    summaries[row] = summariser(output)
            except OutputMismatch:
                raise
            except Exception as error:
                errors[first + row] = _described(error)
    failed = np.flatnonzero(~np.isfinite(summaries).all(1))
    summaries[failed] = np.nan
    outcome = Outcome(
        first, summaries, dict.fromkeys((first + failed).tolist(), NOT_FINITE) | errors
    )
    for row, output in enumerate(outputs if keep else []):
        try:
            outcome.outputs[first + row] = as_array(output, "With keep_outputs, an output")
        except TypeError as error:
            if first + row not in outcome.errors:
                raise OutputMismatch(str(error)) from None
    return outcome


@dataclass(frozen=True)
class Job:
    """All that a process needs in order to simulate."""

    simulator: Simulator
    summariser: Summariser
    names: Sequence[str]
    seed: int
    keep_outputs: bool
    driver: tuple[int, int] | None = field(
        default_factory=lambda: (os.getpid(), threading.get_ident())
    )

    def __call__(self, first: int, theta: Array) -> Outcome:
        rng = simulation_rng(self.seed, first)
        with self._global_streams(first):
            try:
                outputs = self.simulator.simulate(theta, self.names, rng)
            except (Exception, SystemExit) as error:
                shape, signalled = (len(theta), self.summariser.size), hasattr(error, "signal")
                return Outcome.failure(first, shape, _described(error), signalled)
            if hasattr(outputs, "to_numpy"):
                outputs = outputs.to_numpy()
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
                    f"A Batched simulator must return one output for each row of theta, which had "
                    f"shape {theta.shape}; it returned {got}."
                )
            try:
                return summarise(self.summariser, first, outputs, self.keep_outputs)
            except OutputMismatch as error:
                raise OutputMismatch(
                    f"{error} This was id {first}, at theta = {theta[0].tolist()}. Where the "
                    "simulator has no result, have it raise or return NaN."
                ) from None

    def __reduce__(self) -> tuple[Any, ...]:
        """Travel by cloudpickle under any executor, so that lambdas and closures work."""
        import cloudpickle

        parts = self.simulator, self.summariser, self.names, self.seed, self.keep_outputs
        return _unpack, (cloudpickle.dumps((*parts, self.driver)),)

    @contextmanager
    def _global_streams(self, first: int) -> Iterator[None]:
        """Seed the global generators too, for simulators that ignore `rng`."""
        at_home = self.driver is not None and self.driver[0] == os.getpid()
        if at_home and self.driver != (os.getpid(), threading.get_ident()):
            yield  # threads share one global stream, and reseeding it would make them repeat
            return
        torch = sys.modules.get("torch")
        saved = at_home and (
            random.getstate(),
            np.random.get_state(),
            torch and torch.get_rng_state(),
        )
        words = np.random.SeedSequence([self.seed, first], spawn_key=[0]).generate_state(3).tolist()
        random.seed(words[0])
        np.random.seed(words[1])
        if torch:
            torch.default_generator.manual_seed(words[2])
        try:
            yield
        finally:
            if saved:
                random.setstate(saved[0])
                np.random.set_state(saved[1])
                if torch:
                    torch.set_rng_state(saved[2])


def _unpack(payload: bytes) -> Job:
    import cloudpickle

    return Job(*cloudpickle.loads(payload))


def _described(error: BaseException) -> str:
    text = "".join(traceback.format_exception(error)).rstrip()
    # Undecodable bytes in a message must not keep it out of the store.
    text = text.encode(errors="backslashreplace").decode()
    half = _LONGEST_ERROR // 2
    return text if len(text) <= _LONGEST_ERROR else f"{text[:half]}\n...\n{text[-half:]}"
