"""A study's likelihood as a function of all its parameters, and its emulators' error."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lfi_torch._utils.randomness import seeded
from lfi_torch.likelihoods.normalisation import Normalisation
from lfi_torch.likelihoods.study import StudyProduct
from lfi_torch.posterior.smc import LogLikelihood


class Errors(NamedTuple):
    """The emulators' error in the log-likelihood, at n posterior draws.

    Attributes:
        covariance: (n, n), of the total.
        shifts: (E,), the sd by which each experiment's own error moves the means of the parameters
            that its simulation takes, in their posterior sds. It is averaged over those that vary,
            or over all if none does.
    """

    covariance: Tensor
    shifts: Tensor


class JointLikelihood:
    """The `product` over all the experiments, at scaled points x (n, D) of the study's prior.

    Args:
        of_rows: log L_e at scaled rows, with the chance that a simulation there succeeds.
    """

    def __init__(self, product: StudyProduct, of_rows: LogLikelihood) -> None:
        self.product, self.study, self.main = product, product.study, product.main
        self.models, self.notes, self.poor_fit = product.models, product.notes, product.poor_fit
        self.target = product.joint(of_rows)
        self.log_likelihood = product.joint(product.log_likelihood).log_likelihood
        self.by_experiment = product.for_sampler(of_rows, torch.arange(len(self.study.names)))

    def own_parameters(self, x: Tensor) -> Tensor:
        """Each experiment's parameters (n, E, d), in the user's units."""
        return self.study.prior.from_scaled(x)[:, self.study.columns]

    def errors(self, x: Tensor) -> Errors:
        """The errors at the posterior draws `x`."""
        study = self.study
        own = self.own_parameters(x)
        names = study.own.scaled_names
        varying = names if study.hierarchy is None else study.hierarchy.varying
        scores = study.own.to_scaled(own)[..., [names.index(name) for name in varying]]
        scores = ((scores - scores.mean(0)) / scores.std(0)).nan_to_num() / len(x)
        covariance, variances = x.new_zeros(len(x), len(x)), x.new_zeros(scores.shape[1:])
        for experiments, loadings in self.product.error_loadings(own, seeded(0)):
            total = loadings.sum(1)
            covariance += total @ total.T
            moved = torch.einsum("nev,ner->evr", scores[:, experiments], loadings)
            variances[experiments] += moved.square().sum(2)
        return Errors(covariance, math.sqrt(2 / math.pi) * variances.sqrt().mean(1))

    def normalisation(self, best: Tensor) -> Normalisation:
        """What makes log L a log probability of the data, near the point `best` (1, D)."""
        return self.product.normalisation(self.own_parameters(best)[0])
