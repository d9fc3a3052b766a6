"""One conditional density q(value | θ, context), fitted to every value of every simulation.

A network with one hidden layer gives the parameters of a location-scale family. Its location is a
regression on the lagged values with varying coefficients (Hastie and Tibshirani 1993,
"Varying-coefficient models"):

    z = (value − μ − Σ_l c_l lag_l) / σ,    sinh(δ asinh(z) − ε) ~ a mixture of normals

The sinh-arcsinh transform (Jones and Pewsey 2009, doi:10.1093/biomet/asp053) gives skew ε and tail
weight δ. A value only known to lie in an interval, as a count is, gets that interval's mass.

The network is small enough for second-order training: Levenberg-Marquardt steps with the empirical
Fisher information F. Groups of weights have normal priors whose precisions α maximise the evidence
(MacKay 1992, doi:10.1162/neco.1992.4.3.448), which prunes inputs that do not matter. The Laplace
approximation, with covariance (F + α)⁻¹, then gives leave-one-out scores and error bars.

In the shapes, d counts the parameters θ and h the hidden units. `Values` defines the other letters.
"""

import math
from typing import Any, NamedTuple

import torch
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Generator, Tensor, nn
from torch.nn.functional import pad

from lfi_torch._utils.numerics import LOG_2PI, slices
from lfi_torch._utils.randomness import normal, uniform
from lfi_torch.surrogates.weighted import Fitted

_HIDDEN = 7, 10  # units of a small and of a large network, few enough for second-order training

# The density.
_SHAPE_OUTPUTS = 4  # μ, log σ, ε and log δ
_LOG_TAIL_RANGE = -3, 1.5  # of log δ: from very heavy tails to lighter ones than a normal's
_LOG_SCALE_RANGE = -15, 15  # of log σ, so that tied values cannot make the density infinite
_COMPONENT_LOG_SD_RANGE = -4, 4  # relative to the first component, for the same reason
_LEAST_LOG_DENSITY = -40.0  # per value; an outlier must not steer the whole fit
_LINEAR_INNOVATIONS = 4.0  # in scales; beyond that an innovation grows only logarithmically

# The initial weights.
_SD_OVER_MEDIAN_ERROR = 1.5  # as for normal errors
_LEAST_SCALE_OVER_MEAN_ERROR = 0.1  # a floor, for when most residuals are exactly zero
_INITIAL_LOG_TAIL = -0.3  # heavy tails at first, so that outliers do not set the scale
_INITIAL_COMPONENT_LOG_SD = -0.3  # the other components start unlike the first, to break symmetry

# The priors of the weights.
_BIAS_PRECISION = 0.25  # fixed and weak, since the evidence should not prune a bias
_INITIAL_PRECISION = 4.0  # of the other weights: a prior sd of ½ keeps the units unsaturated
_LEAST_PRECISION = 0.1  # a weaker prior would let a unit saturate
_LARGEST_PRECISION = 1e6  # a group with this precision is pruned
_PRECISION_CHANGE = 4  # the largest factor in one update, so that no group is pruned at once
_FIRST_EVIDENCE_STEP = 4  # earlier, the evidence would prune units that have yet to learn
_SPARSITY = 1.5  # 1 would maximise the evidence, which keeps some inputs that fit only the noise
_EXTRA_EFFECTIVE_PARAMETERS = 0.1  # so that a group which the data do not determine is pruned

# The Fisher information.
_FISHER_ROWS = 1600  # it is estimated from about this many rows, to bound the cost of a step
_FINAL_FISHER_ROWS = 4 * _FISHER_ROWS  # error bars need a more accurate estimate than a step does
_BY_SIZE, _EVENLY = 0.7, 0.3  # shares of those rows; the even part bounds their weights
_LEAST_THINNING = 1.5  # a subsample that saves less than this factor is not worth its noise

# Levenberg-Marquardt.
_INITIAL_DAMPING = 10.0  # large, as the quadratic model is poor far from the optimum
_DAMPING_TRIALS, _DAMPING_AFTER_FAILURE = 6, 4  # after so many such rises, a step is tiny
_GOOD_RATIO, _FAIR_RATIO = 0.6, 0.25  # of actual to predicted gain: lower the damping, or keep it
_DAMPING_AFTER_GOOD, _DAMPING_AFTER_POOR = 0.3, 2.0  # near Marquardt's usual factors, ⅓ and 2
_LEAST_GAIN = 0.5  # nats; a step that gains less has stalled
_MOST_STALLS = 3  # in a row, so that an update of the precisions falls between them


class Values(NamedTuple):
    """The data of n simulations. Each has r rows of inputs, and each row m values.

    A series has a row for each step, and a sample has one row that holds all its draws.
    """

    context: Tensor  # (n, r, c): the network's inputs besides θ
    lags: Tensor  # (n, r, l): the regressors of the location
    low: Tensor  # (n, r, m): the value, or the lower end of its interval
    high: Tensor  # (n, r, m): equal to `low` where the value is exact
    present: Tensor  # (n, r, m), booleans

    def take(self, simulations: Tensor | slice) -> "Values":
        """The data of the given simulations alone."""
        return Values(*(part[simulations] for part in self))

    def given(self, extra: Tensor) -> "Values":
        """With `extra` (n, r, e) added to both the context and the lags."""
        context, lags = (
            torch.cat([part.expand(*extra.shape[:2], -1), extra], 2)
            for part in (self.context, self.lags)
        )
        # The draws of a sample no longer share a row, if their inputs differ.
        return Values(context, lags, *(p.reshape(len(p), extra.shape[1], -1) for p in self[2:]))


class _Derivatives(NamedTuple):
    """What backpropagation needs from one forward pass."""

    log_prob: Tensor  # (n,)
    inputs: Tensor  # (n, r, 1 + d + c)
    hidden: Tensor  # (n, r, h)
    by_output: Tensor  # (n, r, m, o): of each value's log density in the network's outputs


class Network(Fitted):
    """The conditional density network, for standardised parameters `u` (n, d) and their `Values`.

    Attributes:
        weights: all the network's weights, as one vector.
        sizes: the numbers of hidden units, of normals in the mixture, of lags, of inputs that feed
            every output directly (the constant and θ), and of all inputs.
    """

    sizes: Tensor
    groups: Tensor
    precisions: Tensor
    root: Tensor  # the Cholesky factor of F + α
    damping: Tensor
    steps: Tensor
    stalls: Tensor

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self.weights = nn.Parameter(like.new_zeros(0), requires_grad=False)

    @property
    def stalled(self) -> bool:
        """Whether several steps in a row have gained next to nothing."""
        return bool(self.stalls >= _MOST_STALLS)

    def start(
        self,
        u: Tensor,
        values: Values,
        case_weights: Tensor,
        components: int,
        large: bool,
        generator: Generator,
    ) -> None:
        """Start from a linear regression, which the random hidden units do not yet affect."""
        direct = 1 + u.shape[1]
        sizes = _HIDDEN[large], components, values.lags.shape[2], direct
        self.keep(sizes=torch.tensor([*sizes, direct + values.context.shape[2]], device=u.device))
        self._take_sizes()
        self.weights.data = u.new_zeros(sum(math.prod(shape) for shape in self._shapes))
        hidden_layer, location_scale, others = self._blocks(self.weights.data)
        initial = normal(*hidden_layer.shape, generator=generator, like=u)
        hidden_layer.copy_(initial / math.sqrt(self._inputs))
        coefficients, log_scale = _linear_fit(u, values, case_weights)
        bias = self.hidden  # the column of the constant input
        location_scale[0, bias:] = coefficients[: self._inputs]
        location_scale[1, bias] = log_scale

        # The other outputs are ε, log δ, the extra components' means, log sds and logits, and c.
        extra = self.components - 1
        others[1, bias] = _INITIAL_LOG_TAIL
        others[2 : 2 + extra, bias] = torch.linspace(-1, 1, extra).to(u) if extra > 1 else 0.5
        others[2 + extra : 2 + 2 * extra, bias] = _INITIAL_COMPONENT_LOG_SD
        others[2 + 3 * extra :, bias] = coefficients[self._inputs :]

        groups = self._weight_groups().to(u.device)
        precisions = torch.where(groups == 0, _BIAS_PRECISION, _INITIAL_PRECISION).to(u)
        self.keep(groups=groups, precisions=precisions, damping=u.new_tensor(_INITIAL_DAMPING))
        self.keep(steps=groups.new_zeros(()), stalls=groups.new_zeros(()))

    def fit(
        self, u: Tensor, values: Values, case_weights: Tensor, steps: int, generator: Generator
    ) -> None:
        """Take up to `steps` steps. Each simulation counts as much as its `case_weights` (n,)."""
        found = self._differentiate(self.weights, u, values)
        for _ in range(steps):
            if self.stalled:
                break
            fisher = self._information(found, case_weights, generator)
            gain = self._step(found, fisher, u, values, case_weights)
            self.steps = self.steps + 1
            if self.steps >= _FIRST_EVIDENCE_STEP and self.steps % 2 == 0:
                self._update_precisions(fisher)
            found = self._differentiate(self.weights, u, values)
            self.stalls = (self.stalls + 1) * (gain < _LEAST_GAIN)
        fisher = self._information(found, case_weights, generator, _FINAL_FISHER_ROWS)
        self.keep(root=self._cholesky(fisher, 0.0))

    def log_prob(self, u: Tensor, values: Values) -> Tensor:
        """The log density (n,) of each simulation's values. `values` may be one simulation's."""
        outputs = self._forward(self.weights, u, values)[1]
        return self._log_densities(outputs[..., None], values).sum((1, 2))

    def sample(self, u: Tensor, values: Values, levels: Tensor) -> Tensor:
        """Draws (n, r, m) given the context in `values`, from uniform `levels` (2, n, r m)."""
        outputs = self._forward(self.weights, u, values)[1][..., None]
        choice, level = slices(levels.reshape(2, *values.low.shape))
        location, log_scale, skew, log_tail = slices(outputs[:_SHAPE_OUTPUTS])
        means, log_sds, log_weights = self._mixture(outputs)
        chosen = (log_weights.exp().cumsum(0)[:-1] < choice).sum(0, True)
        score = means + log_sds.exp() * torch.special.ndtri(level.clamp_min(1e-16))
        angle = (score.gather(0, chosen)[0].asinh() + skew) / log_tail.clamp(*_LOG_TAIL_RANGE).exp()
        return location + log_scale.clamp(*_LOG_SCALE_RANGE).exp() * angle.clamp(-30, 30).sinh()

    def innovations(self, u: Tensor, values: Values) -> Tensor:
        """Each value's distance (n, r, m) from its location, in scales; zero where it is absent."""
        location, log_scale = slices(self._forward(self.weights, u, values)[1][:2, ..., None])
        z = (_centres(values).nan_to_num() - location) * (-log_scale.clamp(*_LOG_SCALE_RANGE)).exp()
        return (_LINEAR_INNOVATIONS * (z / _LINEAR_INNOVATIONS).asinh()).where(values.present, 0)

    def uncertainty(self, u: Tensor, values: Values) -> Tensor:
        """A matrix A (n, weights), such that A Aᵀ is the posterior covariance of `log_prob`."""
        gradients = self._gradients(self._differentiate(self.weights, u, values))
        return torch.linalg.solve_triangular(self.root, gradients.T, upper=False).T

    def scores(self, u: Tensor, values: Values) -> Tensor:
        """The gradient (n, r m, d) in `u` of each value's log density."""
        found = self._differentiate(self.weights, u, values)
        first = self._blocks()[0].float()
        h = self.hidden
        last = self._last_layer(self.weights)
        by_hidden = (found.by_output @ last[:, :h]) * (1 - found.hidden.square())[:, :, None]
        direct = found.by_output @ last[:, h + 1 : h + self._direct]
        return (by_hidden @ first[:, 1 : self._direct] + direct).flatten(1, 2).double()

    def levels(self, u: Tensor, values: Values) -> tuple[Tensor, Tensor]:
        """The distribution function (n, r, m) at the two ends of each value's interval."""
        outputs = self._forward(self.weights, u, values)[1][..., None]
        ends = (self._normal_scores(outputs, end) for end in (values.low, values.high))
        low, high = ((weights.exp() * torch.special.ndtr(z)).sum(0) for z, _, weights in ends)
        return low, high

    def _blocks(self, weights: Tensor | None = None) -> list[Tensor]:
        """Views of the weights of the hidden layer, of μ and log σ, and of the other outputs."""
        weights = self.weights if weights is None else weights
        parts = weights.tensor_split([math.prod(self._shapes[0]), -math.prod(self._shapes[2])])
        return [part.view(shape) for part, shape in zip(parts, self._shapes)]

    def _take_sizes(self) -> None:
        self.hidden, self.components, self._lags, self._direct, self._inputs = self.sizes.tolist()
        others = _SHAPE_OUTPUTS - 2 + 3 * (self.components - 1) + self._lags
        # The hidden layer; then μ and log σ, which see every input; then the rest, which see θ.
        self._shapes = [
            (self.hidden, self._inputs),
            (2, self.hidden + self._inputs),
            (others, self.hidden + self._direct),
        ]

    def _load_from_state_dict(self, *args: Any) -> None:
        super()._load_from_state_dict(*args)
        self._take_sizes()

    def _weight_groups(self) -> Tensor:
        """A label (weights,) that is shared by weights with one prior precision; 0 for a bias.

        Each input of the hidden layer has a group. Each output has three: its weights on the
        hidden units, on θ, and on the context.
        """
        h = self.hidden
        kinds = torch.tensor(
            [0] * h + [-1] + [1] * (self._direct - 1) + [2] * (self._inputs - self._direct)
        )
        outputs = 2 + self._shapes[2][0]
        by_output = self._inputs + 3 * torch.arange(outputs)[:, None] + kinds
        by_output = by_output.where(kinds >= 0, 0)
        by_input = torch.arange(self._inputs).expand(h, -1)
        blocks = by_input, by_output[:2], by_output[2:, : h + self._direct]
        return torch.cat([block.flatten() for block in blocks])

    def _last_layer(self, weights: Tensor) -> Tensor:
        """The weights (outputs, h + inputs) of every output, in single precision."""
        _, location_scale, others = self._blocks(weights)
        return torch.cat([location_scale, pad(others, (0, self._inputs - self._direct))]).float()

    def _forward(self, weights: Tensor, u: Tensor, values: Values) -> tuple[Tensor, Tensor]:
        """The hidden units (n, r, h), and the density's parameters (parameters, n, r).

        The network runs in single precision. The lags' terms are added to the location.
        """
        first = self._blocks(weights)[0].float()
        last = self._last_layer(weights)
        h = self.hidden
        d = self._direct
        count = len(last) - self._lags  # the outputs before the lags' coefficients
        direct = pad(u.float(), (1, 0), value=1.0)
        context = values.context.float()
        sums = (direct @ (2 * first[:, :d].T))[:, None] + context @ (2 * first[:, d:].T)
        hidden = 2 * sums.sigmoid() - 1  # tanh, by a faster kernel
        outputs = (last[:count, :h] @ hidden.flatten(0, 1).T).view(count, *hidden.shape[:2])
        outputs = outputs + (last[:count, h : h + d] @ direct.T)[..., None]
        shift = context @ last[:2, h + d :].T  # only μ and log σ see the context directly
        location = outputs[0] + shift[..., 0]
        if self._lags:
            lag_terms = values.lags.float() @ last[count:, : h + d]
            location = location + torch.einsum("nrh,nrh->nr", hidden, lag_terms[..., :h])
            location = location + torch.einsum("nd,nrd->nr", direct, lag_terms[..., h:])
        log_scale = outputs[1:2] + shift[..., 1]
        return hidden, torch.cat([location[None], log_scale, outputs[2:]]).double()

    def _normal_scores(self, outputs: Tensor, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The z-scores of `points` under each component, their log Jacobians, and the log weights.

        Each is (components, n, r, m).
        """
        location, log_scale, skew, log_tail, *mixture = slices(outputs)
        log_scale, log_tail = log_scale.clamp(*_LOG_SCALE_RANGE), log_tail.clamp(*_LOG_TAIL_RANGE)
        z = (points.clamp(-1e8, 1e8) - location) * (-log_scale).exp()
        # asinh, sinh and cosh are written out, so that they share their work.
        root = (1 + z.square()).sqrt()
        angle = log_tail.exp() * (z.abs() + root).log().copysign(z) - skew
        growth = angle.clamp(-12, 12).exp()  # the clamp keeps the gradients finite
        score = ((growth - 1 / growth) / 2)[None]
        jacobian = (growth + 1 / growth) / (2 * root)
        log_jacobian = (jacobian.log() + log_tail - log_scale)[None]
        if not mixture:
            return score, log_jacobian, torch.zeros_like(score)
        means, log_sds, log_weights = self._mixture(outputs)
        return (score - means) * (-log_sds).exp(), log_jacobian - log_sds, log_weights

    def _mixture(self, outputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The components' means, log sds and log weights. The first is a standard normal."""
        parts = outputs[_SHAPE_OUTPUTS:].reshape(3, self.components - 1, *outputs.shape[1:])
        means, log_sds, logits = (
            torch.cat([torch.zeros_like(outputs[:1]), part]) for part in slices(parts)
        )
        logits = logits.clamp(-30, 30)
        return means, log_sds.clamp(*_COMPONENT_LOG_SD_RANGE), logits - logits.exp().sum(0).log()

    def _log_densities(self, outputs: Tensor, values: Values) -> Tensor:
        """Each value's log density (n, r, m), or zero where the value is absent."""
        exact = values.low == values.high
        low, log_jacobian, log_weights = self._normal_scores(outputs, values.low)
        terms = log_jacobian - 0.5 * (low.square() + LOG_2PI)
        if not exact.all():
            high = self._normal_scores(outputs, values.high)[0]
            terms = terms.where(exact, _log_normal_mass(low, high))
        if self.components > 1:  # logsumexp, with a floor that avoids slow denormal numbers
            terms = terms + log_weights
            largest = terms.detach().amax(0)
            terms = largest + (terms - largest).clamp_min(-50).exp().sum(0, True).log()
        # Below the floor the log density falls only logarithmically.
        shortfall = (_LEAST_LOG_DENSITY - terms[0]).clamp_min(0)
        return (terms[0] + shortfall - (1 + shortfall).log()).where(values.present, 0)

    def _differentiate(self, weights: Tensor, u: Tensor, values: Values) -> _Derivatives:
        """Differentiate in the network's outputs by autograd. `_factors` does the rest by hand."""
        hidden, outputs = self._forward(weights, u, values)
        with torch.enable_grad():
            each = outputs.detach()[..., None].expand(-1, -1, -1, values.low.shape[2])
            each = each.requires_grad_()
            terms = self._log_densities(each, values)
            [gradient] = torch.autograd.grad(terms.sum(), each)
        gradient = gradient.float().nan_to_num(0, 0, 0).permute(1, 2, 3, 0)
        by_output = torch.cat([gradient, gradient[..., :1] * values.lags.float()[:, :, None]], 3)
        inputs = _all_inputs(u, values).float()
        return _Derivatives(terms.detach().sum((1, 2)), inputs, hidden, by_output)

    def _factors(
        self, inputs: Tensor, hidden: Tensor, by_output: Tensor
    ) -> list[tuple[Tensor, Tensor]]:
        """For each block of weights, two arrays whose outer product is a row's gradient."""
        last = self._last_layer(self.weights)[:, : self.hidden]
        both = torch.cat([hidden, inputs], -1)
        return [
            ((by_output @ last) * (1 - hidden.square()), inputs),
            (by_output[..., :2], both),
            (by_output[..., 2:], both[..., : self.hidden + self._direct]),
        ]

    def _gradients(self, found: _Derivatives) -> Tensor:
        """The gradient (n, weights) of each simulation's log density in the weights."""
        factors = self._factors(found.inputs, found.hidden, found.by_output.sum(2))
        return torch.cat([(left.mT @ right).flatten(1) for left, right in factors], 1).double()

    def _information(
        self,
        found: _Derivatives,
        case_weights: Tensor,
        generator: Generator,
        count: int = _FISHER_ROWS,
    ) -> Tensor:
        """The empirical Fisher information (weights, weights), from about `count` rows."""
        by_output = found.by_output * case_weights.float().sqrt()[:, None, None, None]
        if by_output.shape[2] > by_output.shape[3]:  # fewer rows with the same outer products
            by_output = torch.linalg.qr(by_output, mode="r").R
        per_row = by_output.shape[2]
        by_output = by_output.flatten(0, 2)
        # Rows are sampled in proportion to their size, and reweighted to stay unbiased.
        sizes = by_output.square().sum(1)
        inclusion = (count * (_BY_SIZE * sizes / sizes.sum() + _EVENLY / len(sizes))).clamp(max=1)
        inclusion = inclusion if len(sizes) > _LEAST_THINNING * count else torch.ones_like(sizes)
        rows = (uniform(len(sizes), generator=generator, like=sizes) < inclusion).nonzero()[:, 0]
        inputs, hidden = (
            part.flatten(0, 1)[rows // per_row] for part in (found.inputs, found.hidden)
        )
        factors = self._factors(inputs, hidden, by_output[rows] / inclusion[rows, None].sqrt())
        jacobian = torch.cat(
            [(left[:, :, None] * right[:, None]).flatten(1) for left, right in factors], 1
        )
        return (jacobian.T @ jacobian).double()

    def _cholesky(self, fisher: Tensor, damping: Tensor | float) -> Tensor:
        """The Cholesky factor of F + α + `damping`."""
        # The relative jitter covers the rounding of the single-precision product.
        diagonal = self.precisions + damping + 1e-5 * fisher.diagonal()
        return psd_safe_cholesky(fisher + diagonal.diag(), jitter=1e-2, max_tries=8)

    def _log_posterior(self, weights: Tensor, log_prob: Tensor, case_weights: Tensor) -> float:
        return float(case_weights @ log_prob - 0.5 * self.precisions @ weights.square())

    def _step(
        self, found: _Derivatives, fisher: Tensor, u: Tensor, values: Values, case_weights: Tensor
    ) -> float:
        """Take one Levenberg-Marquardt step, and return the gain in the log posterior."""
        gradient = case_weights @ self._gradients(found) - self.precisions * self.weights
        before = self._log_posterior(self.weights, found.log_prob, case_weights)

        def gain_of(step: Tensor) -> float:
            trial = self.weights + step
            outputs = self._forward(trial, u, values)[1][..., None]
            log_prob = self._log_densities(outputs, values).sum((1, 2))
            return self._log_posterior(trial, log_prob, case_weights) - before

        for _ in range(_DAMPING_TRIALS):
            step = torch.cholesky_solve(gradient[:, None], self._cholesky(fisher, self.damping))[
                :, 0
            ]
            if (gain := gain_of(step)) > 0:
                break
            self.damping = _DAMPING_AFTER_FAILURE * self.damping.clamp_min(1)
        else:
            return 0.0
        ratio = 2 * gain / float(step @ (gradient + self.damping * step))
        if ratio > _GOOD_RATIO:
            self.damping = _DAMPING_AFTER_GOOD * self.damping
        elif not ratio > _FAIR_RATIO:
            self.damping = _DAMPING_AFTER_POOR * self.damping
        self.weights.data = self.weights + step
        return gain

    def _update_precisions(self, fisher: Tensor) -> None:
        """One step of MacKay's fixed-point update of each group's prior precision."""
        variances = torch.cholesky_inverse(self._cholesky(fisher, 0.0)).diagonal()
        determined = torch.bincount(self.groups, (1 - self.precisions * variances).clamp_min(0))
        squares = torch.bincount(self.groups, self.weights.square())
        by_group = _SPARSITY * (determined + _EXTRA_EFFECTIVE_PARAMETERS) / (squares + 1e-6)
        updated = by_group[self.groups].clamp(
            self.precisions / _PRECISION_CHANGE, _PRECISION_CHANGE * self.precisions
        )
        updated = updated.clamp(_LEAST_PRECISION, _LARGEST_PRECISION)
        self.precisions = updated.where(self.groups > 0, _BIAS_PRECISION)


def _linear_fit(u: Tensor, values: Values, case_weights: Tensor) -> tuple[Tensor, Tensor]:
    """A ridge regression of each row's median on its inputs and lags, and a robust log scale."""
    centres = _centres(values)
    medians = centres.nanmedian(2).values
    design = torch.cat([_all_inputs(u, values), values.lags], 2)
    used = ~medians.isnan()
    ridge = torch.eye(design.shape[2]).to(u)
    weighted = (design * case_weights[:, None, None])[used].T
    coefficients = torch.linalg.solve(weighted @ design[used] + ridge, weighted @ medians[used])
    errors = (centres - (design @ coefficients)[..., None]).abs()
    errors = errors[case_weights >= case_weights.median()]
    floor = _LEAST_SCALE_OVER_MEAN_ERROR * errors.nanmean() + 1e-6
    scale = (_SD_OVER_MEDIAN_ERROR * errors.nanmedian()).clamp_min(floor)
    return coefficients, scale.log().nan_to_num()  # the scale is NaN if no value is present


def _log_normal_mass(low: Tensor, high: Tensor) -> Tensor:
    """log(Φ(high) − Φ(low)), computed in the upper tail, where it does not round to zero."""
    flipped = low + high < 0
    low, high = (-high).where(flipped, low), (-low).where(flipped, high)
    # erfc underflows soon after these limits, which differ so that the mass stays positive.
    above_low = (low.clamp(max=30) / math.sqrt(2)).erfc()
    above_high = (high.clamp(max=31) / math.sqrt(2)).erfc()
    return ((above_low - above_high) / 2).clamp_min(1e-200).log()


def _all_inputs(u: Tensor, values: Values) -> Tensor:
    """A constant, the parameters and the context: (n, r, 1 + d + c)."""
    n = len(u)
    _, r, c = values.context.shape
    direct = pad(u, (1, 0), value=1.0)[:, None].expand(n, r, -1)
    return torch.cat([direct, values.context.expand(n, r, c)], 2)


def _centres(values: Values) -> Tensor:
    """The middle (n, r, m) of each interval, or its finite end; NaN where a value is absent."""
    ends = torch.stack([values.low, values.high]).nan_to_num(math.nan, math.nan, math.nan)
    return ends.nanmean(0).where(values.present, math.nan)
