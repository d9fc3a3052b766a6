"""The lower confidence bound (Aushev et al. 2022, eqs. 13 and 24).

    minimise μ(x) − √(η² v(x)),    η² = 2 log(t^(2d + 2) π² / (3δ))

at the t-th acquisition in d dimensions. See `moments` for μ and v. For an exact GP, v is what
will remain once the pending simulations P are in: v(x) − c(x, P) (c(P, P) + σ²I)⁻¹ c(P, x).
"""

import math

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from lfi_torch.acquisition.moments import discrepancy_moments
from lfi_torch.arguments import finite_number, whole_number
from lfi_torch.surrogates.base import Surrogate
from lfi_torch.surrogates.exact import ExactGP


class LCB(AcquisitionFunction):
    """The negated bound: values (b,) for candidates (b, 1, d).

    Args:
        model: a fitted surrogate of the discrepancy.
        step: t, counted from 1.
        delta: δ. A smaller one explores more.
        quantile: the share of draws kept, for a surrogate that is not Gaussian.
        X_pending: points (m, d) whose results are awaited.
    """

    model: Surrogate

    def __init__(
        self,
        model: Surrogate,
        step: int = 1,
        delta: float = 0.1,
        quantile: float = 0.3,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(model)
        if finite_number("delta", delta, above=0) > 1:
            raise ValueError(f"delta is a probability, so it must be at most 1; got {delta}.")
        self.step, self.delta, self.quantile = whole_number("step", step), delta, quantile
        self.set_X_pending(X_pending)

    @t_batch_mode_transform(expected_q=1)  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        x, model, pending = X.reshape(-1, X.shape[-1]), self.model, self.X_pending
        mean, variance = discrepancy_moments(model, x, self.quantile, observation_noise=False)
        if isinstance(model, ExactGP) and pending is not None and len(pending):
            cross = model.covariance(pending, x)[0]
            noise = model.noise_variance.expand(len(pending)).diag()
            solved = torch.linalg.solve(model.covariance(pending, pending)[0] + noise, cross)
            variance = (variance - (cross * solved).sum(0)).maximum(1e-6 * variance)
        growth = (2 * x.shape[1] + 2) * math.log(self.step)
        eta_squared = 2 * (growth + math.log(math.pi**2 / (3 * self.delta)))
        return ((eta_squared * variance).sqrt() - mean).reshape(X.shape[:-2])
