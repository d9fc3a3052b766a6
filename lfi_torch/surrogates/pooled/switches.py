"""Change points: parameters that say at which step a series jumps.

No smooth function of θ and the time can follow a jump. So for each parameter, a line k = a + b θ_j
is sought along which the windows before and after step k differ most, in level or in spread. That
contrast falls off linearly on either side of a true jump, but quadratically if the change is
gradual. For a true jump, the indicator of t < a + b θ_j becomes an input of the density.
"""

import math

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from lfi_torch._utils.randomness import seeded

_WINDOW, _LEAST_STEPS = 8, 12  # the steps on either side of a jump, and the fewest of a series
_PAIRS = 300  # of simulations, whose strongest contrasts each propose a line
_REFINEMENTS = 4.0, 1.0, 0.25  # in steps: how far each grid moves the two ends of the best line
_SIGNIFICANT = 5.0  # a z-score, which is high because the line was chosen to be the best of many
_SHARP = 3.0  # the fall at two steps over that at one: 2 for a jump, and 4 for a gradual change
_PLAIN_SLOPE = 0.98  # of the best contrast, which suffices for a line on which θ_j counts steps


def find_switches(theta: Tensor, y: Tensor) -> Tensor:
    """A row (j, a, b) for each parameter of `theta` (n, d) that places a jump in `y` (n, T, V)."""
    theta, y, found = theta.cpu(), y.cpu(), []
    if y.shape[1] >= _LEAST_STEPS:
        contrasts = _contrasts(y)
        for j, values in enumerate(theta.T):
            if values.min() < values.max():
                line = _best_line(values, contrasts, seeded(0))
                found += [[j, *line.tolist()]] * _is_a_jump(line, values, contrasts)
    return theta.new_tensor(found).reshape(-1, 3)


def _contrasts(y: Tensor) -> Tensor:
    """How much (n, T + 1) the steps before each k differ from those from k on."""
    steps, window = y.shape[1], min(_WINDOW, y.shape[1] // 4)
    both = torch.cat([y, (y - y.nanmedian(1, True).values).abs()], 2)
    centred = both - both.nanmean(1, True)
    z = (centred / centred.square().nanmean(1, True).sqrt()).nan_to_num(0, 0, 0)
    sums = pad(z.cumsum(1), (0, 0, 1, 0))
    k = torch.arange(steps + 1)
    first, last = (k - window).clamp_min(0), (k + window).clamp_max(steps)
    before, after = ((k - first).clamp_min(1)[:, None], (last - k).clamp_min(1)[:, None])
    gaps = (sums[:, last] - sums) / after - (sums - sums[:, first]) / before
    inside = (k > 0) & (k < steps)
    return (gaps.square() * before * after / (before + after)).sum(2) * inside


def _along(lines: Tensor, values: Tensor, contrasts: Tensor, shift: int = 0) -> Tensor:
    """Each simulation's contrast (lines, n) at the step that each of `lines` (lines, 2) gives."""
    k = (lines[:, :1] + lines[:, 1:] * values).nan_to_num().ceil() + shift
    return contrasts.gather(1, k.clamp(0, contrasts.shape[1] - 1).long().T).T


def _best_line(values: Tensor, contrasts: Tensor, generator: Generator) -> Tensor:
    """The intercept and slope (2,) of the line with the most contrast, for parameter `values`."""

    def best_of(lines: Tensor) -> tuple[Tensor, float]:
        totals = _along(lines, values, contrasts).sum(1)
        return lines[totals.argmax()], float(totals.max())

    def through(x: Tensor, k: Tensor) -> Tensor:
        slopes = (k[:, 1] - k[:, 0]) / (x[..., 1] - x[..., 0])
        return torch.stack([k[:, 0] - slopes * x[..., 0], slopes], 1).nan_to_num(0, 0, 0)

    peaks = contrasts.argmax(1).to(values) - 0.5
    pairs = torch.randint(len(values), (_PAIRS, 2), generator=generator)
    line, total = best_of(through(values[pairs], peaks[pairs]))
    ends = torch.stack(values.aminmax())
    for reach in _REFINEMENTS:
        moves = torch.cartesian_prod(*[torch.linspace(-reach, reach, 9).to(values)] * 2)
        line, total = best_of(through(ends, line[0] + line[1] * ends + moves))
    # An integer's line is known only at the values that were run, so a slope of 1 is preferred.
    offsets = (peaks - values.round()).unique()
    plain, plain_total = best_of(torch.stack([offsets, torch.ones_like(offsets)], 1))
    return plain if values.equal(values.round()) and plain_total > _PLAIN_SLOPE * total else line


def _is_a_jump(line: Tensor, values: Tensor, contrasts: Tensor) -> bool:
    """Whether the contrast has a sharp ridge along the `line`, and not just at a fixed step."""

    def is_significant(gains: Tensor) -> bool:
        return bool(gains.mean() > _SIGNIFICANT * gains.std() / math.sqrt(len(gains)))

    at = {shift: _along(line[None], values, contrasts, shift)[0] for shift in range(-2, 3)}
    near, far = (at[0] - (at[step] + at[-step]) / 2 for step in (1, 2))
    fixed = contrasts[:, contrasts.sum(0).argmax()]
    sharp = bool(far.sum() < _SHARP * near.sum())
    return sharp and is_significant(near) and is_significant(at[0] - fixed)
