"""MCMC for a hierarchy: shared parameters φ, and random effects η_e for each of E experiments.

    p(φ, η | data) ∝ p(φ) Π_e N(η_e; μ, ω²) exp ℓ_e(φ, η_e)

Sampling η itself mixes badly if the data on each experiment are weak, and sampling (η − μ) / ω does
if they are strong. So the parameterisation is partially non-centred (Papaspiliopoulos, Roberts and
Sköld 2007, arXiv:0708.3797). A regression over the chains gives ∇ℓ_e ≈ b_e − H_e η_e − J_e φ. Then

    P_e = H_e + ω⁻²,    η_e = P_e⁻¹ (b_e − J_e φ + μ / ω²) + P_e^(−1/2) z_e,

and z_e is nearly standard normal and nearly independent of φ, however strong the data are. The
regression affects only the speed of mixing, and not the distribution that is sampled.

Each sweep moves every z_e given φ, all at once, and then φ given z. The usual move is one step of
split Hamiltonian Monte Carlo (Shahbaba et al. 2014, arXiv:1106.5941), which follows the normal part
of the density exactly. Some moves are differential-evolution jumps (ter Braak and Vrugt 2008,
doi:10.1007/s11222-008-9104-9), which cross between modes, and some are independence proposals with
heavy tails, which bring a chain back from far out. The chains start from the prior, and the
likelihood's power β rises to 1 while the moves adapt. A sweep's cost is linear in E.
"""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from scipy import stats
from torch import Generator, Tensor

from lfi_torch._utils.numerics import in_chunks, normal_log_prob
from lfi_torch._utils.randomness import normal, uniform
from lfi_torch.posterior.evidence import Evidence
from lfi_torch.problem.hierarchy import Hierarchy

# From each experiment's own parameters (n, E, d) to its log-likelihood (n, E).
LogLikelihoods = Callable[[Tensor], Tensor]

_ROWS = 2048  # chains times experiments: enough to hide the cost of calling torch
_LEAST_CHAINS, _MOST_CHAINS = 24, 256
_RISE = 3.0  # the factor on β from one stage to the next
_MOST_STAGES = 40  # that many rises span 19 decades
_SWEEPS, _QUICK_SWEEPS = 3, 2  # between two adaptations
_MOST_SETTLING = 30  # further stages at β = 1, while the density is still rising
_WINDOW = 500  # states of single chains, on which the last adaptation rests
_ACCEPTANCE = 0.6  # at which the Hamiltonian moves aim
_GAIN = 4.0  # of a stage, on the log of a move's length, for each unit of excess acceptance
_JUMPING = 0.12  # the share of the moves that are jumps, and the share of independence proposals
_FREEDOM = 4  # of the t distribution behind those, and behind the importance sampling
_STRAY = 1e-6  # during the warm-up, a chain this far into the tail is replaced by another
_EFFECT_DRAWS = 32  # of each η_e given φ, for the evidence
_EVIDENCE_ROWS, _LEAST_EVIDENCE_DRAWS = 12_000, 100  # draws of φ times experiments, and of φ


class _State(NamedTuple):
    """C chains."""

    x: Tensor  # (C, S): φ, in its prior's scaled coordinates
    effects: Tensor  # (C, E, V)
    value: Tensor  # (C, E): ℓ
    gradient: Tensor  # (C, E, d): of ℓ, in each experiment's own parameters
    prior: Tensor  # (C, 1 + S): the log prior density of x, and its gradient

    def where(self, keep: Tensor, other: "_State") -> "_State":
        """This state where `keep` (C, E) or (C, 1) holds, and elsewhere the `other`."""
        return _State(
            self.x.where(keep[:, :1], other.x),
            self.effects.where(keep[..., None], other.effects),
            self.value.where(keep, other.value),
            self.gradient.where(keep[..., None], other.gradient),
            self.prior.where(keep[:, :1], other.prior),
        )


class _Conditional(NamedTuple):
    """η given φ: its normal approximation, and its prior."""

    mean: Tensor  # (C, E, V)
    root: Tensor  # (C, E, V, V): the Cholesky factor of P
    centre: Tensor  # (C, 1, V): μ
    spread: Tensor  # (C, 1, V): ω

    def scores(self, effects: Tensor) -> Tensor:
        return ((effects - self.mean)[..., None] * self.root).sum(-2)

    def effects(self, z: Tensor) -> Tensor:
        return (
            self.mean
            + torch.linalg.solve_triangular(self.root.mT, z[..., None], upper=True)[..., 0]
        )

    def log_prior(self, effects: Tensor) -> Tensor:
        """The prior's log density (C, E) of the z that gives these `effects`."""
        terms = normal_log_prob(effects, self.centre, self.spread.square())
        return (terms - self.root.diagonal(0, -2, -1).log()).sum(-1)


class HierarchicalSampler:
    """Chains on the `hierarchy`'s prior times the `log_likelihoods`. Call `warm_up` first.

    Args:
        experiments: how many the likelihood covers, if not all of the hierarchy's.
        rows: chains times experiments, as far as the limits on the chains allow.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        log_likelihoods: LogLikelihoods,
        generator: Generator,
        experiments: int | None = None,
        rows: int = _ROWS,
    ) -> None:
        self.hierarchy, self._log_likelihoods, self.generator = (
            hierarchy,
            log_likelihoods,
            generator,
        )
        prior, varying = hierarchy.shared, hierarchy.shape[1]
        experiments = experiments or hierarchy.shape[0]
        size = 0 if prior is None else prior.dimension
        self.chains = max(min(rows // experiments, _MOST_CHAINS), _LEAST_CHAINS, 2 * size)
        self.power = 0.0
        x = uniform(self.chains, 0, generator=generator)
        x = x if prior is None else prior.draw_scaled(self.chains, generator)
        centre, spread = hierarchy.moments(self._shared(x))
        scores = normal(self.chains, experiments, varying, generator=generator)
        self._state = self._evaluated(x, centre + spread * scores)
        self._angles = x.new_ones(experiments), x.new_ones(1)
        # No likelihood depends on a population's own parameters.
        used = [] if prior is None else prior.scaled_names
        self._direct = torch.tensor(
            [name in hierarchy.own.names and name not in hierarchy.varying for name in used]
        ).bool()
        self._adapt([self._state])

    def warm_up(self, quick: bool = False) -> None:
        """Raise β to 1. Unless this is to be `quick`, go on until the chains stop climbing."""
        sweeps = _QUICK_SWEEPS if quick else _SWEEPS
        value = self._state.value.where(self._state.value.isfinite(), torch.nan)
        extent = (value.nanquantile(0.9, dim=0) - value.nanquantile(0.25, dim=0)).nansum()
        first = max(1 / (1 + float(extent)), 1 / _RISE ** (_MOST_STAGES - 1))
        for _ in range(_MOST_STAGES + 1):
            if self.power == 1:
                break
            self.power = min(max(_RISE * self.power, first), 1.0)
            self._stage(sweeps)
        levels = [self._stage(sweeps)]
        for _ in range(0 if quick else _MOST_SETTLING):
            levels.append(self._stage(sweeps))
            if len(levels) > 3 and levels[-1] <= levels[-4]:
                break
        # Few chains need longer windows, each twice the last, to learn the posterior's shape.
        while not quick and sweeps * self.chains < _WINDOW:
            self._stage(sweeps := 2 * sweeps)
        if not self._state.value.isfinite().all():
            raise RuntimeError(
                "Some experiment's likelihood is zero or NaN wherever the sampler has looked, so "
                "there is no posterior to sample. Widen the prior, or the noise."
            )

    def draw(self, count: int, thinning: int = 1) -> Tensor:
        """`count` further states (count, C, D) of all the parameters, `thinning` sweeps apart."""
        draws = []
        for _ in range(count):
            for _ in range(thinning):
                self._sweep()
            draws.append(self.theta)
        return torch.stack(draws)

    @property
    def theta(self) -> Tensor:
        """The chains' parameters (C, D), in the user's units."""
        return self.hierarchy.joined(self._shared(self._state.x), self._state.effects)

    def step(self) -> Tensor:
        """Sweep once, and return the chains' parameters (C, E, d) for each experiment."""
        self._sweep()
        return self._own(self._state.x, self._state.effects)

    def continued(
        self, generator: Generator, log_likelihoods: LogLikelihoods | None = None
    ) -> "HierarchicalSampler":
        """A sampler that starts where this one is, perhaps on another likelihood."""
        twin = copy.copy(self)
        twin.generator = generator
        if log_likelihoods is not None:
            twin._log_likelihoods = log_likelihoods
            twin._state = twin._evaluated(self._state.x, self._state.effects)
        return twin

    @torch.no_grad()
    def log_normalising_constant(self) -> Evidence:
        """By importance sampling of φ, and of each η_e given it (Tran et al., arXiv:1309.3339)."""
        (experiments, varying), generator = self.hierarchy.shape, self.generator
        count = max(_EVIDENCE_ROWS // experiments, _LEAST_EVIDENCE_DRAWS)
        white = _student((count, len(self._mean)), generator)
        x = self._mean + white @ self._root.T
        log_weights = (
            self._sloped_prior(x)[:, 0] - _log_student(white) + self._root.diagonal().log().sum()
        )
        spreads = []
        for rows in log_weights.isfinite().nonzero()[:, 0].split(self.chains // _EFFECT_DRAWS + 1):
            z = _student((_EFFECT_DRAWS, len(rows), experiments, varying), generator)
            conditional = self._conditional(x[rows])
            effects = conditional.effects(z)
            own = self._own(x[rows].repeat(len(z), 1), effects.flatten(0, 1))
            terms = in_chunks(self._log_likelihoods, own, self.chains).view(z.shape[:3])
            terms = _finite_or_least(terms + conditional.log_prior(effects) - _log_student(z))
            log_weights[rows] += (terms.logsumexp(0) - math.log(len(z))).sum(1)
            spreads.append((terms.softmax(0).square().sum(0) - 1 / len(z)).sum(1))
        variance = float(log_weights.softmax(0).square().sum()) - 1 / len(x)
        # Very uneven weights hide their own variance, so that of the inner sums is a floor.
        inner = float(torch.cat(spreads).nanmedian())
        variance = max(variance, min(math.expm1(min(inner, 50)) / len(x), inner**2 / 4), 0)
        return Evidence(float(log_weights.logsumexp(0)) - math.log(len(x)), math.sqrt(variance))

    def _stage(self, sweeps: int) -> float:
        """Sweep, replace stray chains and adapt. Return the chains' median log density."""
        history = []
        for _ in range(sweeps):
            rates = self._sweep()
            self._angles = tuple(  # type: ignore[assignment]
                (angle * (_GAIN / sweeps * (rate - _ACCEPTANCE)).exp()).clamp(1e-3, math.pi / 2)
                for angle, rate in zip(self._angles, rates)
            )
            history.append(self._state)
        level = self._replace_strays()
        self._adapt([*history[:-1], self._state])
        return level

    def _sweep(self) -> tuple[Tensor, Tensor]:
        """Move the effects and then φ. Return the Hamiltonian moves' acceptance rates."""
        x, prior, conditional = self._state.x, self._state.prior, self._conditional(self._state.x)

        def at_scores(z: Tensor) -> tuple[_State, Tensor, Tensor]:
            new = self._evaluated(x, conditional.effects(z), prior)
            return new, *self._density_of_scores(new, conditional)

        start = self._density_of_scores(self._state, conditional)
        of_effects = self._move(conditional.scores(self._state.effects), *start, at_scores, 0)
        if x.shape[1] == 0:
            return of_effects, of_effects[:1]
        z = conditional.scores(self._state.effects)

        def at_shared(white: Tensor) -> tuple[_State, Tensor, Tensor]:
            new = self._mean + white[:, 0] @ self._root.T
            prior = self._sloped_prior(new)
            return self._density_of_shared(new.where(prior[:, :1].isfinite(), x), z, prior)

        start = self._density_of_shared(x, z, prior, self._state)[1:]
        return of_effects, self._move(self._whitened(x), *start, at_shared, 1)

    def _move(
        self,
        w: Tensor,
        log_prob: Tensor,
        gradient: Tensor,
        evaluate: Callable[[Tensor], tuple[_State, Tensor, Tensor]],
        kind: int,
    ) -> Tensor:
        """Move blocks `w` (C, B, size) that are nearly standard normal, each on its own merits."""
        generator, blocks, archive = self.generator, w.shape[:2], self._archives[kind]

        def force(w: Tensor, gradient: Tensor) -> Tensor:
            # Any function of the position keeps the move exact, and a bounded one keeps it stable.
            excess = (gradient + w).nan_to_num(0, 0, 0)
            most = 3 * math.sqrt(w.shape[2] + 1) / angle
            return excess * (most / excess.norm(dim=2, keepdim=True)).clamp(max=1)

        angle = self._angles[kind][:, None] * uniform(*blocks, 1, generator=generator) ** 0.25
        momentum, kick = normal(*w.shape, generator=generator), (angle / 2).tan()
        kicked = momentum + kick * force(w, gradient)
        pair = archive[torch.randint(len(archive), (2, len(w)), generator=generator)]
        choice = uniform(*blocks, generator=generator)
        jumping, hamiltonian = choice < _JUMPING, choice > 2 * _JUMPING
        new = (w + pair[0] - pair[1]).where(jumping[..., None], _student(w.shape, generator))
        new = (w * angle.cos() + kicked * angle.sin()).where(hamiltonian[..., None], new)
        state, new_log_prob, new_gradient = evaluate(new)
        last = kicked * angle.cos() - w * angle.sin() + kick * force(new, new_gradient)
        kinetic = 0.5 * (momentum.square() - last.square()).sum(2)
        hastings = (_log_student(w) - _log_student(new)).where(~jumping, 0)
        log_ratio = new_log_prob - log_prob + kinetic.where(hamiltonian, hastings)
        accepted = (uniform(*blocks, generator=generator).log() < log_ratio) | (
            log_prob.isinf() & new_log_prob.isfinite()
        )
        self._state = state.where(accepted, self._state)
        return (accepted & hamiltonian).sum(0) / hamiltonian.sum(0).clamp_min(1).double()

    def _replace_strays(self) -> float:
        """Put copies of good chains in place of those that annealing has left in a poor mode."""
        state, (_, experiments, varying) = self._state, self._state.effects.shape
        conditional = self._conditional(state.x)
        z, each = conditional.scores(state.effects), self._density_of_scores(state, conditional)[0]
        margins = each, (each.sum(1) + state.prior[:, 0])[:, None]
        donors = []
        for values, size in zip(margins, (varying, state.x.shape[1])):
            ranked = values.sort(0, descending=True)
            good, usual = ranked.values[len(values) // 8], ranked.values[len(values) // 2]
            allowed = float(stats.chi2.isf(_STRAY, max(size, 1))) / 2
            if values is margins[1]:  # the effects' own variation adds to that of the total
                allowed += 6 * math.sqrt(experiments * varying / 2)
            picks = torch.randint(len(values) // 4, values.shape, generator=self.generator)
            own = torch.arange(len(values))[:, None].expand_as(values)
            donors.append(ranked.indices.gather(0, picks).where(values < good - allowed, own))
        z = z.gather(0, donors[0][..., None].expand_as(z))[donors[1][:, 0]]
        x = state.x[donors[1][:, 0]]
        if any((donor != own).any() for donor in donors):
            self._state = self._evaluated(x, self._conditional(x).effects(z))
        return float(usual)

    def _adapt(self, history: list[_State]) -> None:
        """Fit the normal approximations, and keep the points whose differences make the jumps."""
        state = _State(*(torch.cat(parts) for parts in zip(*history)))
        x, effects, slopes, varying = (
            state.x,
            state.effects,
            self._slopes(state),
            state.effects.shape[2],
        )
        regressors = torch.cat(
            [effects, x[:, None, self._direct].expand(-1, effects.shape[1], -1)], 2
        ).transpose(0, 1)
        # A few chains on a cliff of the likelihood must not decide the regression.
        sizes = (slopes * effects.std(0)).norm(dim=2).T[..., None]
        weights = (2 * sizes.median(1, True).values / sizes).nan_to_num(1).clamp(1e-12, 1).square()
        weights = weights / weights.sum(1, True)
        centre = (weights * regressors).sum(1, True)
        scale = regressors.std(1, keepdim=True) + 1e-12 * centre.abs() + 1e-150
        design, slopes = (regressors - centre) / scale, slopes.transpose(0, 1)
        gram = (weights * design).mT @ design + 1e-6 * torch.eye(design.shape[2])
        fitted = -torch.linalg.solve(gram, (weights * design).mT @ slopes) / scale.mT
        own_scale = scale[..., :varying] * scale[..., :varying].mT
        curvature = fitted[:, :varying] * own_scale
        values, vectors = torch.linalg.eigh((curvature + curvature.mT) / 2)
        self._curvature = (vectors * values.clamp_min(0)[:, None]) @ vectors.mT / own_scale
        self._coupling = fitted[:, varying:]
        linear = centre @ torch.cat([self._curvature, self._coupling], 1)
        self._intercept = ((weights * slopes).sum(1, True) + linear)[:, 0]

        self._mean = x.mean(0)
        covariance = (x - self._mean).T @ (x - self._mean) / len(x)
        shrinkage = x.shape[1] / (x.shape[1] + len(x)) ** 2
        self._root = torch.linalg.cholesky(
            covariance + (shrinkage * covariance.diagonal() + 1e-24).diag()
        )
        self._archives = self._conditional(x).scores(effects), self._whitened(x)

    def _conditional(self, x: Tensor) -> _Conditional:
        centre, spread = self.hierarchy.moments(self._shared(x))
        spread = spread.clamp_min(1e-100)
        shift = self._intercept - torch.einsum("cs,esv->cev", x[:, self._direct], self._coupling)
        precision = self.power * self._curvature + spread.pow(-2).diag_embed()
        root = torch.linalg.cholesky_ex(precision).L
        natural = self.power * shift + centre / spread.square()
        mean = torch.cholesky_solve(natural[..., None], root)[..., 0]
        return _Conditional(mean, root, centre, spread)

    def _density_of_scores(self, state: _State, given: _Conditional) -> tuple[Tensor, Tensor]:
        """The log density (C, E) of each z given φ, and its gradient (C, E, V)."""
        log_prob = given.log_prior(state.effects) + self.power * state.value
        pull = (given.centre - state.effects) / given.spread.square()
        by_effects = (pull + self.power * self._slopes(state))[..., None]
        gradient = torch.linalg.solve_triangular(given.root, by_effects, upper=False)[..., 0]
        return _finite_or_least(log_prob), gradient

    @torch.enable_grad()
    def _density_of_shared(
        self, x: Tensor, z: Tensor, prior: Tensor, state: _State | None = None
    ) -> tuple[_State, Tensor, Tensor]:
        """The state, the log density (C, 1) of φ given z, and its whitened gradient (C, 1, S).

        The chain rule carries the gradient of ℓ over, so a known `state` is not evaluated again.
        """
        x = x.clone().requires_grad_()
        conditional = self._conditional(x)
        effects = conditional.effects(z)
        state = state or self._evaluated(x.detach(), effects.detach(), prior)
        own = self._own(x, effects)
        value = state.value + (state.gradient * (own - own.detach())).sum(2)
        total = (conditional.log_prior(effects) + self.power * value).sum(1) + prior[:, 0]
        [gradient] = torch.autograd.grad(total.sum(), x)
        return (
            state,
            _finite_or_least(total.detach())[:, None],
            ((gradient + prior[:, 1:]) @ self._root)[:, None],
        )

    @torch.enable_grad()
    def _slopes(self, state: _State) -> Tensor:
        """The gradient (C, E, V) of ℓ in η."""
        effects = state.effects.clone().requires_grad_()
        linear = (self._own(state.x, effects) * state.gradient).sum() + 0 * effects.sum()
        return torch.autograd.grad(linear, effects)[0].nan_to_num(0, 0, 0)

    @torch.enable_grad()
    def _evaluated(self, x: Tensor, effects: Tensor, prior: Tensor | None = None) -> _State:
        values, gradients = [], []
        for own in self._own(x, effects.nan_to_num()).split(max(_ROWS // effects.shape[1], 1)):
            own = own.clone().requires_grad_()
            value = self._log_likelihoods(own)
            gradients.append(torch.autograd.grad(value.sum() + 0 * own.sum(), own)[0])
            values.append(_finite_or_least(value.detach()))
        prior = self._sloped_prior(x) if prior is None else prior
        return _State(
            x, effects, torch.cat(values), torch.cat(gradients).nan_to_num(0, 0, 0), prior
        )

    def _own(self, x: Tensor, effects: Tensor) -> Tensor:
        return self.hierarchy.own_parameters(self._shared(x), effects)

    def _shared(self, x: Tensor) -> Tensor:
        prior = self.hierarchy.shared
        return x if prior is None else prior.from_scaled(x)

    @torch.enable_grad()
    def _sloped_prior(self, x: Tensor) -> Tensor:
        if (prior := self.hierarchy.shared) is None:
            return x.new_zeros(len(x), 1)
        log_prob = prior.sloped_log_prob(x := x.clone().requires_grad_())
        return torch.cat([log_prob.detach()[:, None], *torch.autograd.grad(log_prob.sum(), x)], 1)

    def _whitened(self, x: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._root, (x - self._mean).T, upper=False).T[:, None]


def effective_sizes(draws: Tensor) -> Tensor:
    """The effective sample size (...) of `draws` (steps, C, ...), from the chains' own means.

    Chains that disagree give about C, however long they are.
    """
    between = draws.mean(0).var(0)
    ratio = (draws.flatten(0, 1).var(0) / between).nan_to_num(math.inf)
    return draws.shape[1] * ratio.clamp(max=len(draws))


def _finite_or_least(log_prob: Tensor) -> Tensor:
    return log_prob.nan_to_num(-math.inf, -math.inf, -math.inf)


def _student(shape: tuple[int, ...], generator: Generator) -> Tensor:
    """Draws of this `shape`, whose last axis is a multivariate t."""
    chi_squared = normal(*shape[:-1], _FREEDOM, generator=generator).square().mean(-1, True)
    return normal(*shape, generator=generator) * chi_squared.rsqrt()


def _log_student(draws: Tensor) -> Tensor:
    size, total = draws.shape[-1], draws.shape[-1] + _FREEDOM
    constant = math.lgamma(total / 2) - math.lgamma(_FREEDOM / 2)
    constant -= size / 2 * math.log(math.pi * _FREEDOM)
    return constant - total / 2 * (draws.square().sum(-1) / _FREEDOM).log1p()
