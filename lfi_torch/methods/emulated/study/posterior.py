"""The default method's result for a study. Its checks and its predictions go by experiment."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from lfi_torch._utils.numerics import one_thread
from lfi_torch._utils.randomness import next_seed, seeded
from lfi_torch.methods.emulated.result.posterior import UNCHANGED, EmulatedPosterior, checked_flag
from lfi_torch.methods.emulated.study.findings import (
    accuracy_by_experiment,
    fit_by_experiment,
    residuals_by_experiment,
)
from lfi_torch.methods.emulated.study.fitting import StudyFitter
from lfi_torch.methods.emulated.study.joint import Errors, JointLikelihood
from lfi_torch.methods.emulated.study.prediction import Predictor
from lfi_torch.posterior.checks import HeldOut, surrogate_finding
from lfi_torch.posterior.report import Finding, listed
from lfi_torch.posterior.residuals import ResidualSeries
from lfi_torch.posterior.result import EARLIER_SHARE, FittedOutputs, bind
from lfi_torch.posterior.sensitivity import Sensitivity
from lfi_torch.posterior.smc import Target
from lfi_torch.posterior.unsupported import Unsupported
from lfi_torch.problem.experiments import checked_inputs
from lfi_torch.problem.problem import Problem
from lfi_torch.problem.simulations import Simulations
from lfi_torch.running.interface import Learner
from lfi_torch.surrogates.base import Surrogate

_MOST_CHECKED = 150  # held-out simulations, as for one data set
_MOST_TERMS = 12  # whose predictions are checked; each is a chance of a false alarm
_BEYOND = 0.02  # of the simulated inputs' range, by which a new input may lie outside it


class StudyPosterior(EmulatedPosterior):
    """The result of `EmulatedLikelihood` for several experiments.

    Attributes:
        experiments: their names.
    """

    def __init__(
        self,
        joint: JointLikelihood,
        done: Simulations,
        problem: Problem,
        restart: Callable[[Problem], Learner],
        refit: Callable[[Sequence[str], Simulations], JointLikelihood | None],
        fitter: StudyFitter,
    ) -> None:
        # The joint likelihood has all that the parent reads of a product.
        super().__init__(joint.target, done, problem, joint, restart, refit, fitter)  # type: ignore[arg-type]
        self._joint, self._study, self._refit_joint = joint, joint.study, refit
        self._predictor = Predictor(joint.product, done, fitter)
        self.simulations, self.experiments = joint.study.presented(done), list(joint.study.names)
        count, emulators = len(self.experiments), len(joint.product.members)
        shared = "one emulator" if emulators == 1 else f"{emulators} emulators"
        self.notes = [f"The {count} experiments share {shared}."] * (count > 1) + self.notes[:3]

    @cached_property
    @one_thread()
    def emulator(self) -> Surrogate:
        """The fitted surrogate of the outputs, of θ followed by the numeric inputs in name order.

        θ holds the parameters that one simulation takes, as `simulations.theta` does.
        """
        return copy.deepcopy(self._predictor.emulator())

    @one_thread()
    def predict(
        self,
        n: int,
        noise: bool = True,
        seed: int | None = None,
        *,
        experiment: Any = None,
        inputs: Mapping[str, Any] | None = None,
    ) -> Tensor:
        """Posterior predictive draws (n, *output shape), with measurement error if `noise`.

        Args:
            experiment: the name of the one to repeat, with its own parameters and noise.
            inputs: those of a new experiment, whose varying parameters come from the population.
                With `experiment` too, they change that one's inputs.
        """
        checked_flag(noise)
        study, generator = self._study, seeded(seed)
        name = None if experiment is None else str(experiment)
        if name is None and inputs is None and len(study.names) == 1:
            name = study.names[0]
        if name not in study.names and (name is not None or inputs is None):
            raise ValueError(
                f"experiment must be one of {listed(study.names)}; got {experiment!r}. For a new "
                "experiment, give inputs= alone."
            )
        if (placed := study.roster.placed(name, checked_inputs(inputs))) is None:
            raise ValueError(
                f"No experiment has the inputs in {inputs} that are not numbers, so no emulator "
                "knows them. Simulate such an experiment first."
            )
        numbers, number = placed
        self._predictor.warn_if_beyond(number, numbers, _BEYOND)
        theta = self.sample(n, next_seed(generator))
        own = theta[:, study.columns[number]]
        if name is None and study.hierarchy is not None:
            own = study.hierarchy.new_experiment(theta, generator)
        return self._predictor.draws(number, own, numbers, noise, generator)

    def sensitivity(self) -> Sensitivity:
        """Refuse, since the indices would differ between the experiments."""
        raise Unsupported(
            "A study has no one set of Sobol indices, since they depend on the inputs. State the "
            "experiment that you want as a problem of its own."
        )

    def condition(self, observed: Any, noise: Any = UNCHANGED) -> "StudyPosterior":
        """The posterior for other experiments, or other errors, from the same simulations.

        Args:
            observed: a dict of `lfi.Experiment`. Their numeric inputs may be new.
            noise: as for `lfi.Problem`. By default, the problem's own.
        """
        old = self._study
        problem = self._problem.restated(
            observed, **({} if noise is UNCHANGED else {"noise": noise})
        )
        if problem.study is None:
            raise TypeError("observed must be a dict of lfi.Experiment, as the first data were.")
        if problem.summary is not None and problem.study.keeps_raw != old.keeps_raw:
            raise ValueError(
                "With a summary, a run stores raw outputs if it has noise=, and summaries if it "
                "has none. So noise cannot be added or removed afterwards: start a new run."
            )
        problem = problem.with_varying_length() if old.summariser.varying_length else problem
        assert problem.study is not None
        done = problem.study.tabulated(self.simulations, strict=False)
        problem.study.cover(done)
        learner = self._restart(problem)
        posterior = learner.posterior(done)
        bind(posterior, problem.prior, problem.observed_summaries, learner.refit)
        assert isinstance(posterior, StudyPosterior)
        return posterior

    def warn_of_unsimulated_inputs(self) -> None:
        """Warn if some experiment's numeric inputs lie outside those of all the simulations."""
        study, product = self._study, self._joint.product
        beyond = [
            study.names[e]
            for e in product.experiments.tolist()
            if self._predictor.is_beyond(e, study.roster.numbers[e], 0.5)
        ]
        if beyond:
            self.warn(
                f"The inputs of {listed(beyond)} lie far outside those of the simulations, so the "
                "emulator is extrapolated. Run the study, with these as simulations=."
            )

    @cached_property
    @one_thread()
    def _errors(self) -> Errors:
        return self._joint.errors(self._error_draws)

    @cached_property
    def _error_covariance(self) -> Tensor:
        return self._errors.covariance

    def _accuracy_finding(self) -> Finding:
        shifts = dict(zip(self._study.names, self._errors.shifts.tolist()))
        return accuracy_by_experiment(self._propagated_error or 0.0, shifts, len(self.simulations))

    @property
    def _simulated_points(self) -> Tensor:
        return self._study.prior.to_scaled(self.simulations.theta[~self.simulations.failed])

    @cached_property
    def _earlier_joint(self) -> JointLikelihood | None:
        """The likelihood without the last fifth of the simulations, if it has every experiment."""
        product = self._joint.product
        table = self._compared.head(round(EARLIER_SHARE * len(self._compared)))
        with one_thread():
            joint = self._refit_joint([term.structure for term in product.terms], table)
        return joint if joint and joint.product.experiments.equal(product.experiments) else None

    @cached_property
    def _earlier_target(self) -> Target | None:
        return None if self._earlier_joint is None else self._earlier_joint.target

    @cached_property
    def _held_out(self) -> HeldOut | None:
        """The first term's that fails its check, or else the last one's."""
        for term in self._joint.product.terms[:_MOST_TERMS]:
            count = min(len(term.fits) // 2, _MOST_CHECKED)
            found = term.held_out(term.fits.topk(count).indices.sort().values)
            if not surrogate_finding(found).passed:
                break
        return found

    @cached_property
    @one_thread()
    def _residuals(self) -> tuple[dict[str, Tensor], list[ResidualSeries]]:
        own = self.reference_draws[0, self._study.columns]
        return residuals_by_experiment(self._joint.product, own)

    def _residual_series(self) -> list[ResidualSeries]:
        return self._residuals[1]

    def _observation_finding(self) -> Finding | None:
        by_name = {series.data_set: series.noise for series in self._residuals[1]}
        stated = {name: by_name[repr(name)] for name in self.experiments if repr(name) in by_name}
        return fit_by_experiment(self._residuals[0], stated)

    def _fitted_outputs(self) -> FittedOutputs | None:
        return None

    def _beside_the_observation(self) -> tuple[Tensor, Tensor, np.ndarray]:
        raise Unsupported(
            "A study has no one observation to set beside the simulations. Use "
            "lfi.plots.residuals(posterior), or posterior.predict(n, experiment=name)."
        )

    def _success_variance(self) -> float:
        """Each experiment's chance of success has its error, and those errors add."""
        failed = self.simulations.failed
        if not failed.any():
            return 0.0
        x, count = self._error_draws[:20], len(self._joint.product.experiments)
        log_chance = (self._target.log_likelihood(x) - self._joint.log_likelihood(x)) / count
        chance = float(log_chance.exp().mean())
        return count**2 * (1 - chance) / (chance * len(failed) / 2)
