"""The progress bar: simulations done, failures, the best distance so far, and the time left."""

import time

import numpy as np
from tqdm.auto import tqdm

from lfi_torch.problem.distances import distances, robust_spread
from lfi_torch.problem.problem import Problem
from lfi_torch.running.job import Outcome

_ROWS = 200  # of a block; few enough to cost nothing
_SCALE_ROWS = 20  # the scale is then fixed, or the best distance would rise as the run closes in
_REFRESH_SECONDS = 0.2  # a reader could not follow faster updates
_CONTENDERS = 10  # several are kept, since their order can change until the scale is fixed


class Progress:
    """A bar that starts at `done` of `total` simulations. It does nothing unless `shown`."""

    def __init__(self, problem: Problem, done: int, total: int, shown: bool) -> None:
        self._shown = shown
        self._bar = tqdm(initial=done, total=total, unit="sim", disable=not shown, smoothing=0.05)
        # A study's experiments have no one distance.
        observed = np.atleast_2d(problem.observed_summaries if problem.study is None else np.nan)
        self._seen = ~np.isnan(observed).all(0)
        self._observed = np.nanmedian(observed[:, self._seen], axis=0)
        self._first = self._contenders = np.empty((0, len(self._observed)))
        # With noise the outputs are raw, and the user's distance may be written for summaries.
        self._distance = problem.distance if problem.noise is None else None
        self._failures, self._refreshed = 0, 0.0
        self._error: list[str] = []

    def add(self, outcome: Outcome) -> None:
        """Count a finished block."""
        if not self._shown:
            return
        self._failures += len(outcome.errors)
        good = outcome.summaries[: 10 * _ROWS, self._seen]
        good = good[np.isfinite(good).all(1)][:_ROWS]
        self._first = np.vstack([self._first, good])[:_SCALE_ROWS]
        self._contenders = np.vstack([self._contenders, good])
        if time.monotonic() > self._refreshed + _REFRESH_SECONDS or len(self._contenders) > _ROWS:
            self._refresh()
        self._bar.update(len(outcome.summaries))

    def show_error(self, error: float) -> None:
        """From now on, show this estimate of the posterior's error, in its sds."""
        self._error = [f"error {error:.2g} sd" if np.isfinite(error) else "error not yet known"]
        if self._shown:
            self._refresh()
            self._bar.refresh()

    def close(self) -> None:
        """Draw the bar for the last time."""
        if self._shown:
            self._refresh()
        self._bar.close()

    def _refresh(self) -> None:
        words = [f"{self._failures} failed"] if self._failures else []
        if len(self._first) > 1 and self._seen.any():
            spread = robust_spread(self._first)
            try:
                values = distances(self._contenders, self._observed, self._distance, spread)
            except Exception:  # a method that needs the distance reports this; a bar must not
                values = np.full(len(self._contenders), np.nan)
            self._contenders = self._contenders[values.argsort()[:_CONTENDERS]]
            words.append(f"best distance {values.min():.3g}")
            self._refreshed = time.monotonic()
        self._bar.set_postfix_str(", ".join(words + self._error), refresh=False)
