"""Quick tests of which structures raw outputs may have, so that only those are fitted.

Most are rank tests. Each simulation's values become normal scores, Φ⁻¹((rank − ½) / T), which
removes the level and the spread that its parameters gave it. What remains is the values' order.
"""

import math
from itertools import permutations

import torch
from scipy.stats import rankdata
from torch import Tensor
from torch.nn.functional import pad

from lfi_torch._utils.numerics import wilson_hilferty
from lfi_torch.surrogates.pooled.layout import MOST_VARIABLES, Layout

_SIGNIFICANT = 4.5  # a z-score; there are several tests, and each is made in every round
_MOST_HIDDEN_VARIABLES = 4  # sought in a flat output; each count adds layouts to test
LEAST_DRAWS, LEAST_STEPS = 3, 8  # of a sample, and of a series whose order can be tested
_LEAST_FOR_A_SAMPLE = 30  # rows, for a test of one observation's order to have any power
_LEAST_EVENTS, _DISTINCT_TIMES = 8, 0.8  # their number, and the share that rounding leaves distinct
_IRREGULAR_GAPS = 0.2  # their coefficient of variation, which is 1 for a Poisson process
_SMOOTH_GAPS = 0.8  # their autocorrelation, beyond which they are the slopes of a curve
_SMOOTH_MARKS = 0.4  # that of another column, beyond which it is a curve and no event's mark
_MOST_VALUES = 10_000  # in the regressions that compare layouts, which bounds their cost
_GEARY_SD = 0.21  # of Geary's ratio for normal values, times the root of their number
_LEAST_SHORTFALL = 0.04  # in that ratio, about as for a t distribution with 7 degrees of freedom
_LAYOUT_GAIN = 0.05  # in mean log density, for a flat series to be tried as several
_ORDERED_Z = 3  # the z-score of one observation's autocorrelation at which it counts as ordered
_LARGEST_CHI_SQUARED = 25  # that one simulation adds to a test, so that it cannot decide alone
_LEAST_FREEDOM = 1e-3  # the residual share of the degrees of freedom; it guards a saturated fit


def possible_layouts(shape: tuple[int, ...]) -> list[Layout]:
    """The layouts that an output of this shape allows. A table's shorter axis lists variables."""
    sizes = [length for length in shape if length > 1]
    size = math.prod(shape)
    if len(sizes) > 1 and min(size // sizes[0], size // sizes[-1]) <= MOST_VARIABLES:
        return [Layout(min(size // sizes[0], size // sizes[-1]), blocks=sizes[0] < sizes[-1])]
    counts = [count for count in range(2, _MOST_HIDDEN_VARIABLES + 1) if size % count == 0]
    return [Layout(), *(Layout(count, blocks) for count in counts for blocks in (False, True))]


def independent_layout(u: Tensor, outputs: Tensor, layouts: list[Layout]) -> Layout | None:
    """The first layout whose steps pass for independent draws, at parameters `u` (n, d)."""
    for layout in layouts:
        y = layout.arrange(outputs)
        if y.shape[1] < LEAST_DRAWS or not all(_exchangeable(u, column) for column in y.unbind(2)):
            continue
        scores = [_normal_scores(column) for column in y.unbind(2)]
        if y.shape[1] < LEAST_STEPS or not any(
            _correlated(a, b, 1) for a, b in permutations(scores, 2)
        ):
            return layout
    return None


def series_layouts(u: Tensor, outputs: Tensor, layouts: list[Layout]) -> list[Layout]:
    """The first layout, and another if a linear autoregression finds it clearly better."""
    first, *others = layouts
    layouts = [first, *(one for one in others if outputs.shape[1] // one.variables >= LEAST_STEPS)]
    if len(layouts) < 2:
        return layouts if outputs.shape[1] // first.variables > LEAST_DRAWS else []
    z = _normal_scores(outputs.reshape(1, -1)).view_as(outputs)
    u = (u - u.mean(0)) / (u.std(0) + 1e-300)
    count = max(_LEAST_FOR_A_SAMPLE, _MOST_VALUES // z.shape[1])
    u, z = u[-count:], z[-count:]
    gains = [_gain_from_layout(u, z, layout) for layout in layouts[1:]]
    if max(gains) > _LAYOUT_GAIN:
        return [layouts[0], layouts[1 + gains.index(max(gains))]]
    return layouts[:1]


def looks_like_a_sample(observed: Tensor) -> bool:
    """Whether the rows of `observed` (T, V) are many, vary, and show no order."""
    steps, variables = observed.shape
    if steps < _LEAST_FOR_A_SAMPLE or variables > MOST_VARIABLES:
        return False
    return bool((_autocorrelations(observed.T).abs() * math.sqrt(steps) < _ORDERED_Z).all())


def looks_like_events(observed: Tensor) -> bool:
    """Whether a column of `observed` (T, V) rises by gaps that are irregular, as events' times do.

    A running total of counts does so too, but its integers repeat. So do the times at which a curve
    was measured, but then another column follows that curve.
    """
    if len(observed) < _LEAST_EVENTS or observed.shape[1] > MOST_VARIABLES:
        return False
    gaps = observed.diff(dim=0).T
    irregular = gaps.std(1) > _IRREGULAR_GAPS * gaps.mean(1)
    rising = (gaps >= 0).all(1) & ((gaps > 0).double().mean(1) > _DISTINCT_TIMES)
    times = rising & irregular & ~(_autocorrelations(gaps) > _SMOOTH_GAPS)
    return bool(times.any() and not (_autocorrelations(observed.T)[~times] > _SMOOTH_MARKS).any())


def serially_dependent(values: Tensor) -> bool:
    """Whether neighbours in the rows of `values` (n, T) are related, in level or in size."""
    z = _normal_scores(values)
    return any(
        _correlated(series, series, lag) for series in (z, _centred(z.abs())) for lag in (1, 2)
    )


def heavy_tailed(values: Tensor) -> bool:
    """Whether the rows of `values` (n, T), each on its own scale, are far from normal in the tails.

    It is Geary's test, on the ratio of the mean absolute value to the root mean square.
    """
    ratios = values.abs().mean(1) / values.square().mean(1).sqrt().clamp_min(1e-300)
    shortfall = math.sqrt(2 / math.pi) - float(ratios.mean())
    return shortfall > max(
        _LEAST_SHORTFALL, _SIGNIFICANT * _GEARY_SD / math.sqrt(values.numel() + 1)
    )


def _autocorrelations(values: Tensor) -> Tensor:
    """The correlation (n,) of neighbours' normal scores in each row of `values` (n, T)."""
    z = _normal_scores(values)
    return (z[:, 1:] * z[:, :-1]).mean(1) / z.square().mean(1)


def _exchangeable(u: Tensor, values: Tensor) -> bool:
    """Whether the steps of `values` (n, T) pass for exchangeable, in level and in size.

    Each step's scores are regressed on a constant and `u` (n, d). A significant constant means
    that the step stands apart, as in Friedman's test. A significant slope means that it responds
    to the parameters differently from the other steps.
    """
    z = _normal_scores(values)
    design = torch.linalg.qr(torch.cat([torch.ones_like(u[:, :1]), u], 1)).Q
    for scores in (z, _centred(z.abs())):
        variances = design.square().T @ scores.square().mean(1) + 1e-12
        chi_squared = (design.T @ scores).square() / variances[:, None]
        if max(_z_score(chi_squared[:1]), _z_score(chi_squared[1:])) > _SIGNIFICANT:
            return False
    return values.shape[1] < LEAST_STEPS or not serially_dependent(values)


def _correlated(later: Tensor, earlier: Tensor, lag: int) -> bool:
    """Whether two series (n, T) correlate: on average, or with either sign from row to row."""
    steps = later.shape[1]
    sizes = (later.square().mean(1) * earlier.square().mean(1)).sqrt()
    if steps <= lag + 2 or not (varied := sizes > 1e-12).any():
        return False
    products = (later[:, lag:] * earlier[:, :-lag]).mean(1)
    bias = (later * earlier).mean(1) / (steps - 1)  # from the centring of each row
    scores = ((products + bias) / sizes)[varied] * math.sqrt(steps - lag)
    average = float(scores.sum() / scores.square().sum().sqrt().clamp_min(1e-12))
    return (
        max(abs(average), _z_score(scores.square().clamp(max=_LARGEST_CHI_SQUARED))) > _SIGNIFICANT
    )


def _gain_from_layout(u: Tensor, z: Tensor, layout: Layout) -> float:
    """The mean log density that a value gains, over a regression on the flat output's own past.

    Blocks are set against a separate regression for each, since halving a series that changes
    over time would gain something too.
    """
    y = layout.arrange(z)
    flat_past = torch.stack([z.roll(lag, 1) for lag in (1, 2, 3, 4)], 2)
    pasts = [layout.arrange(past) for past in flat_past.unbind(2)]
    shared = None if layout.blocks else _log_error(u, flat_past, z)
    gains = []
    for j in range(layout.variables):
        own = torch.stack([past[..., j] for past in pasts], 2)
        before = _log_error(u, own, y[..., j]) if shared is None else shared
        after = _log_error(u, torch.cat([own, y.roll(1, 1), y[..., :j]], 2), y[..., j])
        gains.append(before - after)
    return sum(gains) / (2 * len(gains))


def _log_error(u: Tensor, lags: Tensor, values: Tensor) -> float:
    """The log residual variance of `values` (n, T), by generalised cross-validation.

    They are regressed on `lags` (n, T, l), with coefficients that are linear in the parameters.
    """
    direct = pad(u[:, :MOST_VARIABLES], (1, 0), value=1.0)
    lags = pad(lags[:, 2:], (1, 0), value=1.0)
    design = (direct[:, None, :, None] * lags[:, :, None]).flatten(2).flatten(0, 1)
    target = values[:, 2:].flatten()
    ridge = 1e-6 * torch.eye(design.shape[1], dtype=design.dtype)
    errors = target - design @ torch.linalg.solve(design.T @ design + ridge, design.T @ target)
    freedom = max(1 - design.shape[1] / len(design), _LEAST_FREEDOM)
    return math.log(float(errors.square().mean()) / freedom**2 + 1e-12)


def _normal_scores(values: Tensor) -> Tensor:
    """Normal scores within each row of `values` (n, T), with zero where it has NaN."""
    ranks = torch.from_numpy(rankdata(values.numpy(), axis=1, nan_policy="omit"))
    present = ~values.isnan()
    z = torch.special.ndtri((ranks - 0.5) / present.sum(1, True))
    return (z - z.nanmean(1, True)).where(present, 0)


def _centred(values: Tensor) -> Tensor:
    """Each row of `values` (n, T) less its mean. Zeros mark gaps, and stay zero."""
    present = values != 0
    return (values - values.sum(1, True) / present.sum(1, True).clamp_min(1)) * present


def _z_score(chi_squared: Tensor) -> float:
    """The z-score of the sum of these χ² terms, which have one degree of freedom each."""
    return wilson_hilferty(float(chi_squared.mean()), chi_squared.numel())
