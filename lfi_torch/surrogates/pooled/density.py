"""The pooled density of independent draws, or of a series in which chance carries forward:

    p(y | x) = Π_t q(y_t | x)    or    p(y | x) = Π_t q(y_t | x, t, y_1, …, y_(t−1))

One density q is fitted to all the steps of all the rows, so a few hundred simulations give it tens
of thousands of examples. With V variables in a step, it is factorised by the chain rule, and each
factor has a network:

    q(y_t | x, past) = Π_j q_j(y_tj | x, past, y_t1, …, y_t(j−1))
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

import torch
from torch import Generator, Tensor, nn
from torch.nn.functional import pad

from lfi_torch._utils.arguments import checked_integer
from lfi_torch._utils.numerics import in_chunks, slices, weighted_moments
from lfi_torch._utils.randomness import uniform
from lfi_torch.surrogates.base import checked_data
from lfi_torch.surrogates.descent import Descent, OwnSteps
from lfi_torch.surrogates.pooled.features import Features
from lfi_torch.surrogates.pooled.layout import Layout
from lfi_torch.surrogates.pooled.network import Network, Values
from lfi_torch.surrogates.pooled.switches import find_switches
from lfi_torch.surrogates.pooled.variables import Variable, linear_identities
from lfi_torch.surrogates.posteriors import CHUNK_VALUES, SampledPosterior
from lfi_torch.surrogates.transforms import Transform
from lfi_torch.surrogates.weighted import WeightedSurrogate

# The most steps, and the most values, of a quick fit and of a full one.
_QUICK_STEPS, _FULL_STEPS = 16, 60
_QUICK_VALUES, _FULL_VALUES = 50_000, 160_000
_LEAST_ROWS = 40  # in a fit, however long each one is
_LEAST_WEIGHT = 0.01  # of a row that is worth its place in a fit
_RANGE = 8.0  # in a variable's spreads; a row that strays so far counts half
_FEW_DRAWS = 20  # a sample with fewer cannot support a mixture
_SAMPLE_COMPONENTS = 3  # normals in the mixture for a sample, whose shape is all its information
_SETTLED = 1e-4  # the relative change at which a drawn series has reached its fixed point


class PooledDensity(WeightedSurrogate):
    """One density for all the steps of a series, or all the draws of a sample. NaN is a gap.

    Its BoTorch posterior is that of a whole random output, by Monte Carlo, whatever
    `observation_noise` says.

    Args:
        serial: whether a value depends on the time and on the values before it.
        variables: V, the number of values in each step or draw.
        blocks: whether the flat output has one variable after another, and not interleaved.
        covariates: the numbers of the variables that are given, and only inform the others.
        large: use a larger network and mixture, which need more training.
        modelled: (k,), marks the outputs that count as values. The others are only context.
        extremes: (2, V), values of each variable that the density must allow, even if no row has
            reached them.
        inputs: see `WeightedSurrogate`.

    Examples:
        >>> x = torch.linspace(1, 3, 40)[:, None]
        >>> waits = np.random.default_rng(0).exponential(x, (40, 200))
        >>> density = lfi.surrogates.PooledDensity().fit(x, waits)
        >>> round(density.sample(torch.tensor([2.0]), 50).mean().item())
        2
    """

    input_moments: Tensor  # (2, d), under the weights
    modelled: Tensor  # (T, V)
    identities: Tensor  # (V, V): a row holds the coefficients of a variable that the others fix
    switches: Tensor  # (s,): the inputs that place a change point
    thresholds: Tensor  # (T, s): the value of each at which it passes each step
    trained_weights: Tensor  # (n,), with zero for the rows that were left out

    def __init__(
        self,
        *,
        serial: bool = False,
        variables: int = 1,
        blocks: bool = False,
        covariates: Sequence[int] = (),
        large: bool = False,
        modelled: Tensor | None = None,
        extremes: Tensor | None = None,
        inputs: Transform | None = None,
    ) -> None:
        super().__init__(inputs)
        self.layout = Layout(checked_integer("variables", variables), blocks, tuple(covariates))
        self.serial, self.large, self._given_modelled = serial, large, modelled
        self._extremes = torch.empty(0, variables) if extremes is None else extremes
        self.structure = "series" if serial else "independent"

    def arranged(self, y: Tensor) -> list[Values]:
        """Each variable's values in the outputs `y` (n, k), with their features."""
        return list(self._values(self.layout.arrange(y)))

    def log_jacobian(self, y: Tensor) -> Tensor:
        """What (n,) turns `log_density` into a density, or a probability, of `y` (n, k)."""
        y = self.layout.arrange(y)
        slopes = torch.stack([v.log_slope(y[..., j]) for j, v in enumerate(self.variables)], 2)
        return slopes.where(self.modelled & ~y.isnan(), 0).sum((1, 2))

    def log_density(self, u: Tensor, data: list[Values]) -> Tensor:
        """The log density (n,) of standardised `data`, of one row or of n, at inputs `u` (n, d)."""
        return self._each(Network.log_prob, u, data).sum(1)

    def uncertainty(self, u: Tensor, data: list[Values]) -> Tensor:
        """A factor A (n, weights), such that A Aᵀ is the posterior covariance of `log_density`."""
        return self._each(Network.uncertainty, u, data)

    def scores(self, u: Tensor, data: list[Values]) -> Tensor:
        """The gradient (n, k, d) of each value's log density in the standardised inputs."""
        return self._each(Network.scores, u, data)

    def normal_scores(self, u: Tensor, y: Tensor, place: float | Generator) -> Tensor:
        """Quantile residuals (n, T, V) of `y` (n, k), with NaN where a value is absent.

        A discrete value spans an interval of probability. `place` is the fraction of that
        interval to take, or a generator for randomised residuals (Dunn and Smyth 1996).
        """

        def residuals(network: Network, u: Tensor, values: Values) -> Tensor:
            low, high = network.levels(u, values)
            share = place if isinstance(place, float) else uniform(*low.shape, generator=place)
            level = low + (high - low) * torch.as_tensor(share).to(low)
            z = torch.special.ndtri(level.clamp(1e-15, 1 - 1e-15))
            return z.where(values.present, math.nan).flatten(1)[:, None]

        return self._each(residuals, u, self.arranged(y)).mT

    def within_range(self, y: Tensor) -> Tensor:
        """Weights (n,) that vanish as the rows of `y` (n, k) run away from the heaviest ones.

        The parameters cannot tell, since a series may explode right beside the posterior.
        """
        y = self.layout.arrange(y)
        extents = torch.stack([v.extent(y[..., j]) for j, v in enumerate(self.variables)]).amax(0)
        return 1 / (1 + (extents / _RANGE).clamp(max=1e6).pow(4))

    def held_out(self) -> Tensor:
        """Each training row's log density (n,) had it been left out, to first order."""
        u, data = self.x_scaling(self.train_x), self.arranged(self.train_y)
        optimism = self.trained_weights * self.uncertainty(u, data).square().sum(1)
        return self.log_density(u, data) - optimism + self.log_jacobian(self.train_y)

    def _checked(self, x: Any, y: Any) -> tuple[Tensor, Tensor]:
        x, y = checked_data(x, y, gaps=True)
        if y.shape[1] % self.layout.variables:
            raise ValueError(f"{y.shape[1]} outputs are not steps of {self.layout[0]} variables.")
        return x, y

    def _build(self, x: Tensor, y: Tensor, generator: Generator) -> None:
        indices = range(self.layout.variables)
        self.variables: Any = nn.ModuleList(Variable() for _ in indices).to(x.device)
        self.features: Any = nn.ModuleList(Features(j, self.serial) for j in indices)
        self.networks: Any = nn.ModuleList(Network(x) for _ in indices)

    @torch.no_grad()
    def _train(self, x: Tensor, y: Tensor, generator: Generator, thorough: bool) -> None:
        step = self._begin(x, y, generator, _FULL_VALUES if thorough else _QUICK_VALUES)
        step(generator, _FULL_STEPS if thorough else _QUICK_STEPS)

    @torch.no_grad()
    def _descent(self, x: Tensor, y: Tensor, generator: Generator) -> Descent:
        step = self._begin(x, y, generator, _FULL_VALUES)
        step(generator, 0)

        def loss() -> Tensor:
            return -self.log_prob(self.train_y, self.train_x).mean()

        return OwnSteps(x, y, generator, _FULL_STEPS, loss, lambda generator: step(generator, 1))

    def _begin(
        self, x: Tensor, y: Tensor, generator: Generator, most_values: int
    ) -> Callable[[Generator, int], bool]:
        """Choose the rows. The result takes so many steps, and says whether they have stalled."""
        if self._untrained:
            self._initialise(x, self.layout.arrange(y), generator)
        weights = self.train_weights * self.within_range(y)
        # Drawn by weight: the very heaviest alone would span too little to fix the slopes.
        # The keys sample without replacement (Efraimidis and Spirakis 2006).
        keys = uniform(len(weights), generator=generator, like=x).log() / weights
        count = min(most_values // y.shape[1], int((weights >= _LEAST_WEIGHT).sum()))
        rows = keys.argsort(descending=True)[: max(count, _LEAST_ROWS)]
        self.keep(trained_weights=torch.zeros_like(weights).index_copy(0, rows, weights[rows]))
        for network in self.networks:
            network.stalls.zero_()

        def step(generator: Generator, steps: int) -> bool:
            used = self.trained_weights.nonzero()[:, 0]
            u = self._standardised(self.x_scaling(self.train_x[used]))
            for network, values in self._paired(u, self.arranged(self.train_y[used])):
                network.fit(u, values, self.trained_weights[used], steps, generator)
            return all(network.stalled for network in self.networks)

        return step

    def _initialise(self, x: Tensor, y: Tensor, generator: Generator) -> None:
        """Fix the scales and the features from `y` (n, T, V), and start the networks."""
        weights, given = self.train_weights, self._given_modelled
        modelled = ~y.isnan().all(0) if given is None else self.layout.arrange(given[None])[0]
        # A variable that the others fix, as the last part of a whole is, holds no information.
        identities = linear_identities(y)
        modelled = modelled.to(y.device) & ~identities.any(1)
        modelled[:, : len(self.layout.covariates)] = False
        self.keep(modelled=modelled, identities=identities)
        self.keep(input_moments=weighted_moments(x, weights))
        u = self._standardised(x)
        for j, variable in enumerate(self.variables):
            variable.fit(u, y[..., j], weights, self.serial, self._extremes[:, j].to(y))
        weights = weights * self.within_range(self.layout.flatten(y))
        self._place_switches(y)
        for j, features in enumerate(self.features):
            features.fit(self.variables, u, y, weights, modelled[:, j])
        components = 1 if self.serial or y.shape[1] < _FEW_DRAWS else _SAMPLE_COMPONENTS
        for network, values in self._paired(u, self._values(y)):
            binary = len(values.low[values.present].unique()) <= 2  # which has no shape to learn
            count = 1 if binary else components + self.large
            network.start(u, values, weights, count, self.large, generator)

    def _place_switches(self, y: Tensor) -> None:
        """Find any change points in `y` (n, T, V), as thresholds of the standardised inputs."""
        theta, time = self.train_x, torch.arange(y.shape[1]).to(y)
        found = find_switches(theta, y).tolist() if self.serial or not y.isnan().any() else []
        columns, thresholds = [], []
        for j, intercept, slope in found:
            points = theta[:1].repeat(len(time), 1)
            points[:, int(j)] = (time - intercept) / slope
            u = self._standardised(self.x_scaling(points))
            if (column := (u != u[0]).any(0).nonzero()[:, 0]).numel() == 1:
                columns.append(int(column))
                thresholds.append(u[:, columns[-1]])
        self.keep(switches=y.new_tensor(columns).long())
        self.keep(thresholds=torch.stack(thresholds, 1) if columns else y.new_zeros(len(time), 0))

    def _values(self, y: Tensor) -> Iterator[Values]:
        """Each variable's values in `y` (n, T, V), made only when they are asked for."""
        return (f(self.variables, y, self.modelled[:, j]) for j, f in enumerate(self.features))

    def _paired(self, u: Tensor, data: Iterable[Values]) -> Iterator[tuple[Network, Values]]:
        """Each network, and its values given also the innovations of those before it in its step.

        Correlated shocks are then a regression with one coefficient. The values are also given
        their side of each change point. Each item is made only when
        it is asked for, from the earlier networks as they then are.
        """
        innovations: list[Tensor] = []
        sides: list[Tensor] = []
        if len(getattr(self, "switches", ())):  # an earlier release's state has none
            sides = slices((u[:, None, self.switches] - self.thresholds).sign(), 2)
        for network, values in zip(self.networks, data):
            extra = [*sides, *innovations]
            given = values.given(torch.stack(extra, 2)) if extra else values
            yield network, given
            if len(innovations) + 1 < len(self.networks):
                innovations.append(network.innovations(u, given).flatten(1))

    def _each(self, f: Callable[..., Tensor], u: Tensor, data: list[Values]) -> Tensor:
        """`f(network, u, values)` (n, ...) for each variable, joined along the second axis."""
        u, shared = self._standardised(u), len(data[0].low) == 1

        def evaluate(rows: Tensor) -> Tensor:
            pairs = self._paired(u[rows], data if shared else [part.take(rows) for part in data])
            parts = [f(network, u[rows], values) for network, values in pairs]
            return torch.stack(parts, 1) if parts[0].ndim == 1 else torch.cat(parts, 1)

        return in_chunks(evaluate, torch.arange(len(u), device=u.device), self._chunk)

    @property
    def _chunk(self) -> int:
        return CHUNK_VALUES // (8 * self.num_outputs) + 1  # a value has some eight hidden units

    def _standardised(self, u: Tensor) -> Tensor:
        return (u - self.input_moments[0]) / (self.input_moments[1] + 1e-9)

    def _log_prob(self, y: Tensor, x: Tensor) -> Tensor:
        shape = torch.broadcast_shapes(y.shape[:-1], x.shape[:-1])
        x = x.expand(*shape, -1).reshape(-1, x.shape[-1])
        y = (y if y.numel() == y.shape[-1] else y.expand(*shape, -1)).reshape(-1, y.shape[-1])
        return (self.log_density(x, self.arranged(y)) + self.log_jacobian(y)).view(shape)

    @property
    def _width(self) -> int:
        return 2 * self.num_outputs

    def _push(self, u: Tensor, normals: Tensor) -> Tensor:
        """An output that is not modelled keeps its value in the heaviest row.

        With the random numbers fixed, each value is a function of the earlier ones. Applying
        those functions to all the steps at once settles at least one more value each time, and
        far more if the series forgets its past.
        """
        start = self.layout.arrange(self.train_y[self.train_weights.argmax(), None])
        inputs, count = self._standardised(u), len(u)

        def evaluate(rows: Tensor) -> Tensor:
            u, levels = (
                inputs[rows % count],
                torch.special.ndtr(normals[rows // count, rows % count]),
            )
            levels = levels.view(len(rows), 2, *start.shape[1:]).transpose(0, 1)
            y = start.repeat(len(rows), 1, 1)
            for _ in range(self.num_outputs if self.serial else 1):
                before = y
                for j in range(self.layout.variables):
                    y = y.select_scatter(self._drawn(u, y, j, levels[..., j]), 2, j)
                if torch.allclose(y, before, rtol=_SETTLED, atol=0, equal_nan=True):
                    break
            return self.layout.flatten(y)

        rows = torch.arange(len(normals) * count, device=u.device)
        return in_chunks(evaluate, rows, 4 * self._chunk).view(len(normals), len(u), -1)

    def _drawn(self, u: Tensor, y: Tensor, j: int, levels: Tensor) -> Tensor:
        """New values (n, T) of variable `j`, given the rest of `y` (n, T, V)."""
        if self.identities[j].any():
            return pad(y[..., :j], (1, 0), value=1.0) @ self.identities[j, : j + 1]
        network, values = next(islice(self._paired(u, self._values(y)), j, None))
        drawn = self.variables[j].from_standardised(network.sample(u, values, levels).flatten(1))
        return drawn.where(self.modelled[:, j], y[..., j])

    def _posterior(self, X: Tensor, observation_noise: bool) -> SampledPosterior:
        def push(X: Tensor, normals: Tensor) -> Tensor:
            u = self.x_scaling(X).flatten(0, -2)
            draws = self._push(u, normals.reshape(-1, len(u), self._width))
            return draws.view(*normals.shape[:-1], -1)

        def moments(X: Tensor) -> tuple[Tensor, Tensor]:
            draws = self.fixed_draws(X)
            return draws.mean(-2), draws.var(-2)

        return SampledPosterior(X, self.num_outputs, self._width, push, moments)
