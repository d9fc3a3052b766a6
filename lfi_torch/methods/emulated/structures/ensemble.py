"""One member of the ensemble in `pooled`: a conditional density network for each variable.

With V variables in a step, the step's density is factorised by the chain rule:

    q(y_t | θ, past) = Π_j q_j(y_tj | θ, past, y_t1, …, y_t(j−1))
"""

import math
from collections.abc import Iterable, Iterator

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from lfi_torch._utils.numerics import in_chunks
from lfi_torch._utils.randomness import uniform
from lfi_torch.methods.emulated.structures.base import Data
from lfi_torch.methods.emulated.structures.screening import Layout
from lfi_torch.methods.emulated.structures.steps import Arrangement
from lfi_torch.methods.emulated.structures.variables import describe_variable, linear_identities
from lfi_torch.posterior.evidence import CONSTANT, DENSITY, INTEGER, POINT_MASS, REDUNDANT
from lfi_torch.surrogates.neural.pooled import PooledDensity, Values

_LEAST_SIMULATIONS = 40  # in a fit, however long each one is
_HIDDEN = 7, 10  # the members' hidden units, few enough for second-order training
_LEAST_WEIGHT = 0.01  # of a simulation that is worth its place in a fit
_FEW_DRAWS = 20  # a sample with fewer cannot support a mixture
_SAMPLE_COMPONENTS = 3  # normals in the mixture for a sample, whose shape is all its information
_SETTLED = 1e-4  # the relative change at which a drawn series has reached its fixed point
_CHUNK_VALUES = 2**14  # points times observed values in one pass, which bounds the memory


class EnsembleMember:
    """One member of the ensemble: a network for each variable, fitted under these `weights` (n,).

    Members with different `number`s differ in their size, and so in the mistakes that they make.

    Attributes:
        weights: (n,), how much each simulation counts in the next call of `train`.
        values, observed: for each variable, the simulated and observed values with their features.
        observed_jacobian: turns the log density of the standardised data into the user's units.
    """

    def __init__(
        self,
        data: Data,
        layout: Layout,
        serial: bool,
        weights: Tensor,
        number: int,
        generator: Generator,
    ) -> None:
        self._data = data
        self._layout = layout
        self.weights = weights
        self._trained_weights = torch.zeros_like(weights)  # zero for rows that were left out
        y, observed = layout.arrange(data.raw_outputs), layout.arrange(data.raw_observed)
        modelled = torch.ones_like(observed, dtype=torch.bool)
        if serial:
            y = y.where(~observed.isnan(), math.nan)  # so that both have the same kind of past
            # Outputs that are constant, or copies of others, are context but not data.
            modelled = layout.arrange(~data.in_place(data.observed).isnan())
        # A variable that the others fix, as the last part of a whole is, holds no information.
        self._identities = linear_identities(y)
        modelled[..., list(self._identities)] = False
        self._modelled = modelled

        base = data.inputs.base(data.x)
        self._centre = weights @ base / weights.sum()
        self._spread = (weights @ (base - self._centre).square() / weights.sum()).sqrt() + 1e-9
        self._u = self._standardised(data.x)

        indices = range(layout.variables)
        variables = [
            describe_variable(self._u, y[..., j], observed[0, :, j], weights, serial)
            for j in indices
        ]
        arrangements = [
            Arrangement(variables, j, serial, self._u, y, weights, modelled[0, :, j])
            for j in indices
        ]
        self.values = [arrange(y) for arrange in arrangements]
        self.observed = [arrange(observed) for arrange in arrangements]
        self._arrangements = arrangements

        both = torch.cat([observed, y])
        slopes = torch.stack([variables[j].log_slope(both[..., j]) for j in indices], 2)
        jacobians = slopes.where(modelled & ~both.isnan(), 0).sum((1, 2))
        self.observed_jacobian, self._jacobians = jacobians[0], jacobians[1:]

        components = (1 if serial or y.shape[1] < _FEW_DRAWS else _SAMPLE_COMPONENTS) + number % 2
        hidden = _HIDDEN[number % len(_HIDDEN)]
        self._networks: list[PooledDensity] = []
        for values in self._with_innovations(self._u, self.values):
            self._networks.append(PooledDensity(self._u, values, hidden, components, generator))

    def train(self, steps: int, generator: Generator, most_values: int) -> None:
        """Train each network for so many `steps`, on at most about `most_values` values."""
        count = max(_LEAST_SIMULATIONS, most_values // self._data.raw_observed.numel())
        # Drawn by weight: the very nearest alone would span too little to fix the slopes.
        # The keys sample without replacement (Efraimidis and Spirakis 2006).
        keys = uniform(len(self.weights), generator=generator).log() / self.weights
        heavy = max(int((self.weights >= _LEAST_WEIGHT).sum()), _LEAST_SIMULATIONS)
        rows = keys.argsort(descending=True)[: min(count, heavy)]
        self._trained_weights = torch.zeros_like(self.weights).index_copy(
            0, rows, self.weights[rows]
        )
        for network, values in self._of_simulations(rows):
            network.fit(self._u[rows], values, self.weights[rows], steps, generator)

    def log_likelihood(self, x: Tensor) -> Tensor:
        """The log density (n,) of the standardised observation at scaled points `x` (n, d)."""

        def evaluate(u: Tensor) -> Tensor:
            pairs = self._paired(u, self.observed)
            return torch.stack([network.log_prob(u, values) for network, values in pairs]).sum(0)

        return in_chunks(evaluate, self._standardised(x), self._chunk)

    def draw(self, x: Tensor, generator: Generator) -> Tensor:
        """Whole outputs (n, all outputs) at `x`. What is not modelled stays as it was observed.

        With the random numbers fixed, each value is a function of the earlier ones. Applying
        those functions to all the steps at once settles at least one more value each time, and
        far more if the series forgets its past.
        """

        def evaluate(u: Tensor) -> Tensor:
            y = self._layout.arrange(self._data.raw_observed).repeat(len(u), 1, 1)
            levels = uniform(2, *y.shape, generator=generator)
            for _ in range(y[0].numel()):
                before = y.clone()
                arranged = (arrange(y) for arrange in self._arrangements)
                for j, (network, values) in enumerate(self._paired(u, arranged)):
                    z = network.sample(u, values, levels[..., j]).flatten(1)
                    drawn = self._arrangements[j].variables[j].from_standardised(z)
                    y[..., j] = drawn.where(self._modelled[..., j], y[..., j])
                    if j in self._identities:
                        y[..., j] = pad(y[..., :j], (1, 0), value=1.0) @ self._identities[j]
                if torch.allclose(y, before, rtol=_SETTLED, atol=0, equal_nan=True):
                    break
            return self._layout.flatten(y)

        return in_chunks(evaluate, self._standardised(x), 4 * self._chunk)

    def kinds(self) -> str:
        """The kind of each observed value, as `posterior.evidence` names them."""
        data = self._data
        variables = self._arrangements[0].variables
        y = self._layout.arrange(data.raw_observed)
        codes = torch.empty_like(y)
        for j, variable in enumerate(variables):
            censored = (y[..., j] <= variable.floor) | (y[..., j] >= variable.ceiling)
            continuous = torch.where(censored, ord(POINT_MASS), ord(DENSITY))
            codes[..., j] = ord(INTEGER) if variable.cell else continuous
        constant = (data.raw_outputs == data.raw_outputs[0]).all(0)
        dropped = torch.where(constant, ord(CONSTANT), ord(REDUNDANT))
        codes = self._layout.flatten(codes).where(self._layout.flatten(self._modelled), dropped)
        return "".join(map(chr, codes[~data.raw_observed.isnan()].long().tolist()))

    def held_out(self) -> Tensor:
        """Each simulation's held-out log density (n,), in the user's units."""

        def evaluate(rows: Tensor) -> Tensor:
            terms = [
                network.held_out(self._u[rows], values, self._trained_weights[rows])
                for network, values in self._of_simulations(rows)
            ]
            return torch.stack(terms).sum(0)

        return in_chunks(evaluate, torch.arange(len(self._u)), self._chunk) + self._jacobians

    def uncertainty(self, x: Tensor) -> Tensor:
        """A factor A (n, weights), such that A Aᵀ is the covariance of `log_likelihood`."""

        def evaluate(u: Tensor) -> Tensor:
            pairs = self._paired(u, self.observed)
            return torch.cat([network.uncertainty(u, values) for network, values in pairs], 1)

        return in_chunks(evaluate, self._standardised(x), self._chunk)

    def scores(self, rows: Tensor) -> Tensor:
        """The gradient (rows, values, d) in the parameters of these simulations' log densities."""

        def evaluate(rows: Tensor) -> Tensor:
            pairs = self._of_simulations(rows)
            return torch.cat([network.scores(self._u[rows], v) for network, v in pairs], 1)

        return in_chunks(evaluate, rows, self._chunk)

    def normal_scores(self, x: Tensor, data: list[Values], place: float | Generator) -> Tensor:
        """Quantile residuals (n, T, V) of the `data`, with NaN where a value is absent.

        A discrete value spans an interval of probability. `place` is the fraction of that
        interval to take, or a generator for randomised residuals (Dunn and Smyth 1996).
        """
        columns = []
        for network, values in self._paired(self._standardised(x), data):
            low, high = network.levels(self._standardised(x), values)
            share = place if isinstance(place, float) else uniform(*low.shape, generator=place)
            z = torch.special.ndtri(low.lerp(high, share).clamp(1e-15, 1 - 1e-15))
            columns.append(z.where(values.present, math.nan).flatten(1))
        return torch.stack(columns, 2)

    def _of_simulations(self, rows: Tensor) -> Iterator[tuple[PooledDensity, Values]]:
        return self._paired(self._u[rows], [values.take(rows) for values in self.values])

    def _paired(self, u: Tensor, data: Iterable[Values]) -> Iterator[tuple[PooledDensity, Values]]:
        return zip(self._networks, self._with_innovations(u, data))

    def _with_innovations(self, u: Tensor, data: Iterable[Values]) -> Iterator[Values]:
        """Each variable's values, given also the innovations of those before it in its step.

        Correlated shocks are then a regression with one coefficient. Each item is made only when
        it is asked for, from the earlier networks as they then are.
        """
        innovations: list[Tensor] = []
        for j, values in enumerate(data):
            given = values.given(torch.stack(innovations, 2)) if innovations else values
            yield given
            if j + 1 < len(self.values):
                innovations.append(self._networks[j].innovations(u, given).flatten(1))

    @property
    def _chunk(self) -> int:
        return _CHUNK_VALUES // self._data.raw_observed.numel() + 1

    def _standardised(self, x: Tensor) -> Tensor:
        return (self._data.inputs.base(x) - self._centre) / self._spread
