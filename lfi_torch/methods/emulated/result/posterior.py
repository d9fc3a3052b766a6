"""The result of the default method: p(θ | observed) ∝ p(θ) L(θ) P(success | θ).

`DensityPosterior` samples that density. This class adds what needs the emulator: the estimated
error, the evidence, predictions, Sobol indices, and the posterior for other data.
"""

import copy
import math
import warnings
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lfi_torch._utils.numerics import one_thread
from lfi_torch._utils.randomness import next_seed, seeded, uniform
from lfi_torch.likelihoods.measured import PLACEHOLDER, MeasuredTerm
from lfi_torch.likelihoods.normalisation import Normalisation
from lfi_torch.likelihoods.product import Product
from lfi_torch.likelihoods.search import FEW_SUMMARIES
from lfi_torch.likelihoods.term import Term
from lfi_torch.methods.emulated.fitting import Fitter
from lfi_torch.methods.emulated.outputs import (
    OutputEmulator,
    complete,
    whole_noise,
    with_labels_kept,
)
from lfi_torch.methods.emulated.result.accuracy import (
    propagated_error,
    reweighted_distance,
    total_error,
)
from lfi_torch.methods.emulated.result.findings import (
    DETERMINISTIC,
    accuracy_finding,
    agreement_finding,
    features_finding,
    residual_finding,
)
from lfi_torch.methods.emulated.result.residual_patterns import pattern_finding
from lfi_torch.methods.emulated.result.sensitivity import sensitivity
from lfi_torch.posterior.checks import HeldOut
from lfi_torch.posterior.density import DensityPosterior
from lfi_torch.posterior.evidence import (
    ComparedData,
    Evidence,
    EvidenceRecord,
    log_normalising_constant,
)
from lfi_torch.posterior.report import Finding
from lfi_torch.posterior.residuals import ResidualSeries, residual_series
from lfi_torch.posterior.result import EARLIER_SHARE, FittedOutputs, bind
from lfi_torch.posterior.sensitivity import Sensitivity
from lfi_torch.posterior.smc import Target, tempered_smc
from lfi_torch.posterior.unsupported import Unsupported
from lfi_torch.problem.arrays import Array
from lfi_torch.problem.noise.base import Noise
from lfi_torch.problem.problem import Problem
from lfi_torch.problem.simulations import Simulations
from lfi_torch.running.interface import Learner
from lfi_torch.surrogates.base import Surrogate

_ERROR_DRAWS = 250  # that propagate the emulator's error, at a cost quadratic in their number
_EARLIER_PARTICLES = 800  # of the posterior from fewer simulations, which is only compared
_PLOTTED_DRAWS = 400  # enough for the quantiles of a plotted band
_BEYOND_SIMULATIONS = "edge", "information", "residuals"  # checks that more runs cannot fix
UNCHANGED: Any = type("Unchanged", (), {"__repr__": lambda self: "unchanged"})()


class EmulatedPosterior(DensityPosterior):
    """The result of `EmulatedLikelihood`.

    Attributes:
        models: a description of each model in the likelihood -> its weight.
    """

    def __init__(
        self,
        target: Target,
        done: Simulations,
        problem: Problem,
        likelihood: Product | None,
        restart: Callable[[Problem], Learner],
        quick_refit: Callable[[str, Simulations], Target | None],
        fitter: Fitter,
    ) -> None:
        super().__init__(target, done)
        self._problem = problem
        self._likelihood = likelihood  # None if every output is constant
        self._exact_noise = None if likelihood is None else likelihood.main.noise
        self._restart = restart  # makes a learner with the same options, for another problem
        self._quick_refit = quick_refit  # fits a named structure to some of the simulations
        self._fitter = fitter
        self.models: dict[str, float] = {} if likelihood is None else likelihood.models
        self.notes += [] if likelihood is None else likelihood.notes

    @cached_property
    def emulator(self) -> Surrogate:
        """The fitted surrogate of the outputs: an `nn.Module` and a BoTorch model.

        It works in the user's units. `emulator.posterior(theta).mean` is (n, outputs) at `theta`
        (n, d), flattened as `simulations.summaries` is. It is accurate only near the posterior.
        Training it further, or moving it to a device, leaves this posterior as it is.
        """
        if self._output_model is None:
            raise Unsupported("Every output is constant, so there is nothing to emulate.")
        return copy.deepcopy(self._output_model.emulator())

    @cached_property
    @one_thread()
    def estimated_error(self) -> float | None:
        """The likely distance from the exact posterior, in its standard deviations.

        It is None if there are too few simulations to tell. It cannot count a mode that no
        simulation came near, nor what summaries or an unsuitable structure have lost.
        """
        if self._propagated_error is None or self._earlier_target is None:
            return None
        x = self._population.x
        change = reweighted_distance(
            x, self._earlier_target.log_prob(x) - self._population.log_prob
        )
        count = None if self._exact_noise else int((~self.simulations.failed).sum())
        return total_error(self._propagated_error, change, count)

    def log_likelihood(self, theta: Any) -> Tensor:
        """log p(observed | θ) (...) at `theta` (..., d), in the user's units, with autograd."""
        prior = self._target.prior
        checked = prior.as_theta(theta)  # which would lose the gradient
        theta = (
            theta.to("cpu", torch.float64).reshape(checked.shape)
            if torch.is_tensor(theta)
            else checked
        )
        values = self._target.log_likelihood(prior.to_scaled(theta.reshape(-1, len(self.names))))
        return (values + self._log_likelihood_offset).reshape(theta.shape[:-1])

    @one_thread()
    def predict(self, n: int, noise: bool = True, seed: int | None = None) -> Tensor:
        """Posterior predictive draws (n, *output shape), with measurement error if `noise`."""
        checked_flag(noise)
        model, table = self._output_model, self.simulations
        whole = None if table is table.aligned() else table.labels
        shape = (whole or self._problem.summariser).shape
        generator = seeded(seed)
        theta = self.sample(n, next_seed(generator))
        if model is None:
            return complete(table)[1][:1].repeat(len(theta), 1).view(-1, *shape)
        outputs = model.draw_outputs(theta, generator)
        if noise and self._output_noise is not None:
            levels = uniform(*outputs.shape, generator=generator).clamp_min(1e-16)
            noisy = self._output_noise.sample(levels, outputs.nan_to_num(PLACEHOLDER), theta)
            outputs = noisy.where(~outputs.isnan(), torch.nan)
        if table.labels is not None and table.labels.size == outputs.shape[1]:
            stored = table.summaries[~table.failed]
            outputs = with_labels_kept(outputs, self._problem, table.labels, stored)
        return outputs.reshape(len(theta), *shape)

    @one_thread()
    def sensitivity(self) -> Sensitivity:
        """Each output's Sobol indices over the prior, from a new, global emulator."""
        table = self.simulations
        if (
            self._problem.summariser.varying_length
            and self._compared.summaries[~table.failed].isnan().any()
        ):
            raise Unsupported(
                "The output is a sample whose length varies, so its values have no Sobol indices. "
                "Give the problem a summary=, such as some quantiles."
            )
        rows, outputs = complete(table)
        kept = copy.copy(table)
        kept.failed, kept.summaries = ~rows, table.summaries.index_put((rows,), outputs)
        result = sensitivity(
            self._target.prior,
            kept,
            replicates=self._fitter.replicates(self._compared),
            draws=self.reference_draws,
            device=self._fitter.device,
            generator=seeded(0),
        )
        for caution in result.warnings:
            warnings.warn(caution, RuntimeWarning, stacklevel=3)
        return result

    def condition(self, observed: Any, noise: Any = UNCHANGED) -> "EmulatedPosterior":
        """The posterior for other data, or other measurement errors, from the same simulations.

        They were placed for the first posterior, so this one is less accurate where they are few.

        Args:
            observed: shaped like the first observation, with any gaps; or, with labels, any part
                of the output. If the run's own noise is kept, data with the first observation's
                labels are put in its order.
            noise: as for `lfi.Problem`. By default, the problem's own.
        """
        old = self._problem
        problem = old.restated(observed, **({} if noise is UNCHANGED else {"noise": noise}))
        if problem.summary is not None and (problem.noise is None) != (old.noise is None):
            raise ValueError(
                "With a summary, a run stores raw outputs if it has noise=, and summaries if it "
                "has none. So noise cannot be added or removed afterwards: start a new run."
            )
        labelled = problem.summariser.labels is not None and self.simulations.labels is not None
        if (
            not (labelled or self.simulations.whole)
            and problem.summariser.size != old.summariser.size
        ):
            raise ValueError(
                f"observed has {problem.summariser.size} summaries, but the simulations have "
                f"{old.summariser.size}. Shape it like the first observation."
            )
        if noise is UNCHANGED and old.noise is not None:
            problem = problem.in_order_of(old)  # the noise may go by position
        problem = problem.with_varying_length() if old.summariser.varying_length else problem
        learner = self._restart(problem)
        done = self.simulations.matched(self.names, problem.summariser)
        posterior = learner.posterior(done)
        posterior.simulations = done.widened(problem.summariser)
        for doubt in problem.doubts(done):
            posterior.warn(doubt)
        bind(posterior, problem.prior, problem.observed_summaries, learner.refit)
        assert isinstance(posterior, EmulatedPosterior)
        return posterior

    @property
    def _error_draws(self) -> Tensor:
        """A thinned set of posterior draws (n, d), scaled."""
        x = self._population.x
        return self._target.prior.snap(x[:: len(x) // _ERROR_DRAWS])

    @cached_property
    def _propagated_error(self) -> float | None:
        covariance = self._error_covariance
        return None if covariance is None else propagated_error(self._error_draws, covariance)

    @cached_property
    @one_thread()
    def _error_covariance(self) -> Tensor | None:
        """The covariance (n, n) of the log-likelihood's error, at `_error_draws`."""
        likelihood = self._likelihood
        return None if likelihood is None else likelihood.error_covariance(self._error_draws)

    @cached_property
    @one_thread()
    def _normalisation(self) -> Normalisation:
        likelihood = self._likelihood
        if DETERMINISTIC in self.warnings or likelihood is None:
            raise Unsupported(
                "The simulator gives the same output every time, so the data have no density. "
                "State the measurement error, as in posterior.condition(observed, noise=...)."
            )
        if not likelihood.main.of_outputs:
            raise Unsupported(
                "This run reduced the outputs to summaries of its own, so its evidence could be "
                "compared with no other model's. Give every model the same summary=, of up to "
                f"{FEW_SUMMARIES} numbers; or state a structure, such as "
                "lfi.EmulatedLikelihood(structure='smooth'), and reuse this run as simulations=."
            )
        return likelihood.normalisation(self._best_point)

    @property
    def _best_point(self) -> Tensor:
        """A scaled point (1, d) of high density."""
        population = self._population
        return self._target.prior.snap(population.x[population.log_prob.argmax(), None])

    def _log_normalising_constant(self) -> Evidence:
        return log_normalising_constant(self._population, seeded(0))

    @cached_property
    def _log_likelihood_offset(self) -> float:
        try:
            return self._normalisation.offset
        except Unsupported:
            words = "The log-likelihood is known only up to a constant; log_evidence() says why."
            warnings.warn(words, RuntimeWarning, stacklevel=4)
            return 0.0

    @cached_property
    @one_thread()
    def _evidence(self) -> EvidenceRecord:
        offset, variance, kinds = self._normalisation
        value, monte_carlo = self._log_normalising_constant()
        # To first order, the error in log Z is the posterior mean of that in the log-likelihood.
        if self._error_covariance is not None:
            variance += max(float(self._error_covariance.mean()), 0)
        variance += self._success_variance()
        findings = self._accuracy_finding(), self._observation_finding(), self._pattern_finding()
        cautions = [*self.warnings, *(f.message for f in findings if f and f.passed is False)]
        data = ComparedData.of(self._problem, kinds)
        return EvidenceRecord(value + offset, math.sqrt(variance + monte_carlo**2), data, cautions)

    def _success_variance(self) -> float:
        """The binomial variance of log P(success), if half the runs were near the posterior."""
        if not self.simulations.failed.any() or self._likelihood is None:
            return 0.0
        x = self._error_draws
        chance = float(
            (self._target.log_likelihood(x) - self._likelihood.log_likelihood(x)).exp().mean()
        )
        return (1 - chance) / (chance * len(self.simulations) / 2)

    @cached_property
    @one_thread()
    def _output_model(self) -> Term | OutputEmulator | None:
        """What predicts the stored outputs: the likelihood itself, if it covers them all."""
        likelihood, problem, table = self._likelihood, self._problem, self.simulations
        plain = problem.noise is None and not np.isnan(problem.observed_summaries).any()
        ragged = not plain and not complete(table)[0].equal(~table.failed)
        covers = likelihood and (self._exact_noise or (plain and likelihood.main.of_outputs))
        if likelihood and covers and table is table.aligned() and not ragged:
            return likelihood.main
        fits = self._target.log_prob(self._simulated_points)
        return self._fitter.fit_outputs(table, fits, self._exact_noise is not None, seeded(0))

    @cached_property
    def _output_noise(self) -> Noise | None:
        """The measurement error of each of the stored outputs."""
        problem, table = self._problem, self.simulations
        if problem.noise is None or table.labels is None or table is table.aligned():
            return problem.noise
        return whole_noise(problem, table.labels)

    @cached_property
    def _held_out(self) -> HeldOut | None:
        likelihood = self._likelihood
        return (
            None if likelihood is None else likelihood.main.held_out(self._near_rows(likelihood.x))
        )

    def _checks(self) -> dict[str, Callable[[], Finding | None]]:
        checks = super()._checks()
        if DETERMINISTIC in self.warnings:  # the others would only advise more simulations
            return {"noise": lambda: Finding("noise", False, DETERMINISTIC)}
        if self._exact_noise:
            del checks["surrogate"]  # its errors matter only beside the noise, as in "accuracy"
            checks["residuals"] = self._pattern_finding
        agreement = partial(self._second_opinion, of_learnt=False)
        return checks | {"accuracy": self._accuracy_finding, "agreement": agreement}

    @one_thread()
    def _second_opinion(self, of_learnt: bool) -> Finding | None:
        """What generic features say: of learnt summaries' fit, or of another structure's answer."""
        term = None if self._likelihood is None else self._likelihood.main
        if term is None or term.second_opinion is None or of_learnt != (term.structure == "learnt"):
            return None
        u = term.data.base(self._target.prior.from_scaled(self._error_draws)).cpu()
        if of_learnt:
            return features_finding(term.second_opinion.strangeness(u))
        return agreement_finding(term.second_opinion.agreement(u))

    @cached_property
    @one_thread()
    def _earlier_target(self) -> Target | None:
        """The posterior without the last fifth of the simulations."""
        if self._likelihood is None:
            return None
        table = self._compared.head(round(EARLIER_SHARE * len(self.simulations)))
        return self._quick_refit(self._likelihood.main.structure, table)

    @one_thread()
    def _earlier_draws(self, n: int) -> Tensor | None:
        if self._likelihood is None:
            return super()._earlier_draws(n)
        if (target := self._earlier_target) is None:
            return None
        x = tempered_smc(
            target, seeded(0), self._simulated_points, _EARLIER_PARTICLES, quick=True
        ).x
        return target.prior.from_scaled(x)

    def _error_for_stopping(self, tolerance: float) -> float:
        error = math.inf if self.estimated_error is None else self.estimated_error
        if error > tolerance:
            return error
        # With a poor fit, the search may yet find a better mode.
        searching = self._likelihood is not None and self._likelihood.poor_fit
        failed = {finding.name for finding in self.check() if finding.passed is False}
        return math.inf if searching or failed.difference(_BEYOND_SIMULATIONS) else error

    def _accuracy_finding(self) -> Finding | None:
        error = self._propagated_error
        return None if error is None else accuracy_finding(error, len(self.simulations))

    @one_thread()
    def _residual_series(self) -> list[ResidualSeries]:
        if self._likelihood is None or not isinstance(term := self._likelihood.main, MeasuredTerm):
            return []
        theta, summariser = self.reference_draws[:1], self._problem.summariser
        data = term.data.observed, term.fitted_output(theta), theta
        return residual_series(term.noise, *data, summariser.shape, summariser.labels)

    def _pattern_finding(self) -> Finding | None:
        return pattern_finding(self._residual_series())

    def _beside_the_observation(self) -> tuple[Tensor, Tensor, Array]:
        return *self._fitter.compared(self._compared), self._fitter.observed.numpy()

    def _observation_finding(self) -> Finding | None:
        likelihood, population = self._likelihood, self._population
        if likelihood is None:
            return super()._observation_finding()
        if likelihood.main.structure == "learnt":  # its residuals would not be those of the outputs
            return self._second_opinion(of_learnt=True)
        best = self._target.prior.from_scaled(population.x[population.log_prob.argmax(), None])
        residuals = likelihood.main.residuals(best)
        if residuals is None:
            return super()._observation_finding()
        return residual_finding(residuals, self._problem.summariser.shape, self._exact_noise)

    @one_thread()
    def _fitted_outputs(self) -> FittedOutputs | None:
        if self._likelihood is None or (noise := self._exact_noise) is None:
            return None
        term = self._likelihood.main
        theta = self.reference_draws[:_PLOTTED_DRAWS]
        generator = seeded(0)
        outputs = term.draw_outputs(theta, generator)
        centres = noise.centre(outputs, theta)
        levels = uniform(*outputs.shape, generator=generator).clamp_min(1e-16)
        errors = noise.sample(levels, outputs.nan_to_num(PLACEHOLDER), theta) - centres
        shape = -1, *self._problem.summariser.shape
        return FittedOutputs(
            term.data.observed.numpy().reshape(shape),
            centres.numpy().reshape(shape),
            errors.numpy().reshape(shape),
        )


def checked_flag(noise: Any) -> None:
    """Refuse a `noise` argument of `predict` that is a model, and not True or False."""
    if not isinstance(noise, bool):
        raise TypeError(
            f"noise must be True or False; got {noise!r}. For other errors, use "
            "posterior.condition(observed, noise=...)."
        )
