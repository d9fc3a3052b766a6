"""BFGS for a batch of small, unrelated problems that share each evaluation."""

from collections.abc import Callable

import torch
from torch import Tensor

Objective = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

_LONGEST_STEP = 1.5  # in any coordinate; they are log hyperparameters, so this is a factor of 4.5
_ARMIJO = 1e-4  # the share of its predicted reduction that a step must achieve
_GROWTH, _BACKTRACK = 3, 0.3  # of the step size, so that one success about undoes one failure


def minimise(
    objective: Objective, start: Tensor, *, evaluations: int = 60, tolerance: float = 1e-2
) -> tuple[Tensor, Tensor]:
    """The minimisers (b, p) and minima (b,) of b functions, from `start` (b, p).

    `objective(points, rows)` gives the values and gradients of the functions numbered `rows`.
    A step that fails to descend, or gives NaN, is retried shorter. A function leaves the batch
    once a full step is predicted to gain less than `tolerance`.
    """
    rows = torch.arange(len(start), device=start.device)
    x = start.clone()
    value, gradient = objective(x, rows)
    identity = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
    inverse_hessian = identity.repeat(len(x), 1, 1)
    step_size = torch.ones_like(value)
    for _ in range(evaluations - 1):
        direction = -(inverse_hessian @ gradient[..., None])[..., 0]
        predicted_reduction = -(direction * gradient).sum(1)
        rows = ((predicted_reduction > tolerance) & (step_size > 1e-5)).nonzero()[:, 0]
        if len(rows) == 0:
            break
        step = (
            direction
            * (step_size * (_LONGEST_STEP / direction.abs().amax(1)).clamp(max=1))[:, None]
        )
        found = objective((x + step)[rows], rows)
        new_value = torch.full_like(value, torch.inf).index_copy(0, rows, found[0])
        new_gradient = gradient.index_copy(0, rows, found[1])
        better = new_value < value + _ARMIJO * (step * gradient).sum(1)
        better &= new_gradient.isfinite().all(1)

        change = new_gradient - gradient
        curvature = (step * change).sum(1)[:, None, None]
        projector = identity - step[:, :, None] * change[:, None] / curvature
        updated = projector @ inverse_hessian @ projector.mT
        updated = updated + step[:, :, None] * step[:, None] / curvature
        inverse_hessian = updated.where(
            better[:, None, None] & (curvature > 1e-10), inverse_hessian
        )
        x = (x + step).where(better[:, None], x)
        gradient = new_gradient.where(better[:, None], gradient)
        value = new_value.where(better, value)
        step_size = torch.where(better, (_GROWTH * step_size).clamp(max=1), _BACKTRACK * step_size)
    return x, value
