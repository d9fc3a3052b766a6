"""Builds any acquisition function, ours or BoTorch's, from the arguments that it asks for."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction, PosteriorStandardDeviation
from botorch.acquisition.acquisition import OneShotAcquisitionFunction
from botorch.acquisition.objective import LinearMCObjective, ScalarizedPosteriorTransform
from torch import Tensor

from lfi_torch._utils.randomness import borrowed_global_state, sobol
from lfi_torch.acquisition.acceptance import require_epistemic_uncertainty
from lfi_torch.acquisition.moments import discrepancy_moments
from lfi_torch.acquisition.optimiser import SearchSpace, candidate_pool
from lfi_torch.acquisition.rule import Rule
from lfi_torch.acquisition.tempered import TemperedPosterior
from lfi_torch.acquisition.variance import VarianceRule
from lfi_torch.likelihoods.model import NegativeLogLikelihood
from lfi_torch.surrogates.gp.exact import ExactGP

# The arguments that a method supplies, to any constructor that names them.
_OURS: tuple[str, ...] = "step", "progress", "quantile", "threshold"
_OURS += "prior", "log_success", "X_pending", "generator"
_BOTORCH = "best_f", "X_baseline", "maximize", "objective"


class RuleBuilder:
    """Calls an acquisition function's constructor with the arguments that it names.

    A rule that cannot work with `surrogate`, a model or its class, is refused here, before any
    simulation is spent.

    Attributes:
        arguments: the names of the arguments that the method supplies.
        changes_within_batch: whether the rule must be rebuilt for each point of a batch.
    """

    def __init__(self, constructor: Callable[..., AcquisitionFunction], surrogate: Any) -> None:
        self.constructor = constructor
        kind = self.constructor.func if isinstance(self.constructor, partial) else self.constructor
        self.name = getattr(kind, "__name__", type(kind).__name__)
        signature = inspect.signature(self.constructor)
        fixed = getattr(constructor, "keywords", {})
        self.arguments = {name for name in _OURS + _BOTORCH if name in signature.parameters}
        self.arguments -= fixed.keys()
        # BoTorch maximises, and a distance should be small, unless the user has set a direction.
        directed = {"maximize", "objective", "posterior_transform"} & fixed.keys()
        if directed or kind is PosteriorStandardDeviation:  # its maximize refers to the sd
            self.arguments -= {"maximize", "objective"}
        if isinstance(fixed.get("posterior_transform"), ScalarizedPosteriorTransform):
            raise ValueError(
                "Leave posterior_transform out of acquisition=: the method sets its direction."
            )
        if isinstance(kind, type) and issubclass(kind, OneShotAcquisitionFunction):
            raise TypeError(
                f"acquisition={self.name} is a one-shot acquisition function, which is not "
                "supported. For a rule that looks ahead, use lfi.acquisition.ExpIntVar."
            )
        if kind is TemperedPosterior and surrogate is not NegativeLogLikelihood:
            raise TypeError(
                "acquisition=TemperedPosterior needs the likelihood of lfi.EmulatedLikelihood, and "
                "not a model of a distance. Use lfi.acquisition.ExpIntVar."
            )
        self._fixed = fixed
        try:
            signature.bind(surrogate, **dict.fromkeys(self.arguments))
        except TypeError as error:
            raise TypeError(
                f"acquisition={self.name} cannot be built from a surrogate: {error}. Set that "
                "option with functools.partial."
            ) from None
        if isinstance(kind, type) and issubclass(kind, VarianceRule):
            require_epistemic_uncertainty(surrogate, f"acquisition={self.name}")
        if isinstance(kind, type) and issubclass(kind, Rule) and fixed.keys() - _OURS:
            x = sobol(4, 1, seed=0)
            own = {name: value for name, value in fixed.items() if name not in _OURS}
            kind(ExactGP().fit(x, x), **own)  # so that its options are checked now
        self.changes_within_batch = "step" in self.arguments

    def __call__(self, surrogate: Any, **offered: Any) -> AcquisitionFunction:
        """Build the acquisition function for the fitted `surrogate`."""
        x = surrogate.train_x
        offered |= {"X_baseline": x, "maximize": False}
        if "objective" in self.arguments:
            offered["objective"] = LinearMCObjective(-x.new_ones(1))
        if "best_f" in self.arguments:
            means = discrepancy_moments(surrogate, x, 1.0, False)[0]
            if objective := self._fixed.get("objective") or offered.get("objective"):
                offered["best_f"] = objective(means[None, :, None]).max()
            else:
                offered["best_f"] = means.max() if self._fixed.get("maximize") else means.min()
        return self.constructor(surrogate, **{name: offered[name] for name in self.arguments})

    def choose(self, model: Any, n: int, search: SearchSpace, step: int, **offered: Any) -> Tensor:
        """The next `n` scaled points (n, d), for a fitted `model`.

        A rule with a method `choose_batch(n)` designs them as a whole. Any other gives one point at
        a time, with the earlier ones pending.

        Args:
            search: its `pool` holds promising points, around which each real pool is drawn.
            step: the number of the first point, counted from the end of the initial design.
        """
        generator, pending, rule = search.generator, search.pending, None
        offered |= {
            "prior": search.prior,
            "log_success": search.log_success,
            "generator": generator,
        }
        with borrowed_global_state(generator):  # BoTorch's samplers take their seeds from it
            for number in range(step, step + n):
                awaited = pending.to(search.device)
                if isinstance(rule, Rule) and not self.changes_within_batch:
                    rule.set_X_pending(awaited)
                else:
                    rule = self(model, step=max(1, number), X_pending=awaited, **offered)
                if choose_batch := getattr(rule, "choose_batch", None):
                    return self._checked_batch(choose_batch(n), n, search.prior.dimension)
                pool = candidate_pool(search.prior, search.pool, generator)
                space = replace(search, pool=pool, pending=pending)
                best = rule.choose(space) if isinstance(rule, Rule) else space.maximise(rule)
                pending = torch.cat([pending, best[None]])
        return pending[-n:]

    def _checked_batch(self, x: Any, n: int, dimension: int) -> Tensor:
        x = torch.as_tensor(x).detach().to("cpu", torch.float64)
        if x.shape != (n, dimension) or not x.isfinite().all():
            raise ValueError(
                f"{self.name}.choose_batch({n}) must give finite scaled points of shape "
                f"{(n, dimension)}; got shape {tuple(x.shape)}."
            )
        return x
