"""scipy's distributions as factors: frozen, new-style and multivariate ones."""

import math
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from lfi_torch._utils.randomness import next_seed
from lfi_torch._utils.scipy_copies import repair_scipy_copies
from lfi_torch.problem.arrays import Array
from lfi_torch.problem.factors.base import Factor
from lfi_torch.problem.factors.of_torch import TorchFactor
from lfi_torch.problem.signature import entry_names

_NEGLIGIBLE_TAIL = 1e-12  # of a discrete distribution, whose other values are listed
_MOST_ATOMS = 100_000  # that are listed, to bound the memory


def scipy_factor(name: str, law: Any) -> Factor | None:
    """The factor for `law`; None if it is none of scipy's distributions."""
    kind = type(law).__name__
    if isinstance(law, type) or (hasattr(law, "freeze") and kind.endswith("_gen")):
        return None
    if hasattr(law, "ppf") and hasattr(law, "rvs"):
        return ScipyFactor(name, law)
    if hasattr(law, "icdf") and hasattr(law, "logpdf"):
        return ScipyFactor(name, _NewStyle(law))
    if kind == "dirichlet_frozen":  # scipy's own density raises outside the simplex
        return TorchFactor(name, torch.distributions.Dirichlet(torch.tensor(law.alpha * 1.0)))
    if kind in ("multivariate_normal_frozen", "multivariate_t_frozen"):
        return _MultivariateFactor(name, law)
    if hasattr(law, "rvs") and kind.endswith("_frozen"):
        raise ValueError(
            f"prior[{name!r}] is a {kind.removesuffix('_frozen')}, which is not supported. State "
            "it in terms of free parameters, and build the rest in the simulator."
        )
    return None


class ScipyFactor(Factor):
    """A distribution of one variable; or of an array of independent ones."""

    def __init__(self, name: str, distribution: Any) -> None:
        from scipy import stats

        self.distribution, self.simplices = distribution, []
        median = np.asarray(distribution.ppf(0.5), float)
        if not median.size or not np.isfinite(median).all():
            raise ValueError(
                f"prior[{name!r}] has median {median}: give it a valid value for each argument. "
                "scipy's uniform takes the lower end and the width, which must be positive. To "
                f"fix a parameter, give its value in place of a distribution, as in {name}: 4.0."
            )
        self._shape, self.names = median.shape, entry_names(name, median.shape)
        self.arrays = {name: median.shape} if median.size > 1 else {}
        family = getattr(distribution, "dist", distribution)
        discrete = isinstance(family, stats.rv_discrete) or getattr(family, "is_discrete", False)
        self.discrete = [discrete] * median.size
        self._masses: Array | None = None
        if discrete and (found := _atoms(name, distribution, median)) is not None:
            self.atoms, self._masses = {name: torch.from_numpy(found[0])}, found[1]
        # The von Mises density repeats along the whole line. One turn about its centre is kept.
        self._centre = median if getattr(family, "name", None) == "vonmises" else None
        self.periodic = () if self._centre is None else tuple(self.names)

    def quantile(self, levels: Tensor) -> Tensor:
        """The values (n, m) at `levels` (n, m)."""
        values = self.distribution.ppf(levels.numpy().reshape(-1, *self._shape))
        return self._on_atoms(torch.from_numpy(np.asarray(values, float)).reshape(levels.shape))

    def sample(self, n: int, generator: Generator) -> Tensor:
        """Draws (n, m)."""
        rng = np.random.default_rng(next_seed(generator))
        if self.atoms:  # scipy would round them to integers
            return self.quantile(torch.from_numpy(rng.random((n, 1))))
        size = (n, *self._shape) if self._shape else n
        draws = self.distribution.rvs(size=size, random_state=rng)
        if self._centre is not None:  # scipy wraps its draws into (−π, π), wherever the centre is
            draws = self._centre + (draws - self._centre + math.pi) % (2 * math.pi) - math.pi
        return torch.from_numpy(np.asarray(draws, float)).reshape(n, len(self.names))

    def log_prob(self, values: Tensor) -> Tensor:
        """The log density or log mass (n,) of `values` (n, m)."""
        if self._masses is not None:
            atoms, places = self.atoms[self.names[0]], self._places(values[:, 0])
            log_masses = torch.from_numpy(self._masses).log()[places]
            return log_masses.where(atoms[places].isclose(values[:, 0], 1e-9, 0), -math.inf)
        density = self.distribution.logpmf if self.discrete[0] else self.distribution.logpdf
        shaped = values.numpy().reshape(len(values), *self._shape)
        with np.errstate(all="ignore"):
            log_prob = np.asarray(density(shaped), float)
        if self._centre is not None:
            log_prob = np.where(np.abs(shaped - self._centre) <= math.pi, log_prob, -math.inf)
        return torch.from_numpy(log_prob).reshape(values.shape).sum(1)

    def _places(self, values: Tensor) -> Tensor:
        atoms = self.atoms[self.names[0]]
        return torch.bucketize(values.contiguous(), (atoms[1:] + atoms[:-1]) / 2)

    def _on_atoms(self, values: Tensor) -> Tensor:
        return self.atoms[self.names[0]][self._places(values)] if self.atoms else values


def _atoms(name: str, law: Any, median: Array) -> tuple[Array, Array] | None:
    """The values of a discrete distribution, and their masses; None if they are integers."""
    family = getattr(law, "dist", law)
    if hasattr(family, "xk"):  # a table of values, which a frozen one may have shifted
        values, masses = family.xk + (law.support()[0] - family.xk[0]), family.pk
        if np.array_equal(values, values.round()):
            return None
        return np.asarray(values, float)[masses > 0], np.asarray(masses, float)[masses > 0]
    if np.array_equal(median, median.round()):
        return None
    low, high = law.ppf(_NEGLIGIBLE_TAIL), law.ppf(1 - _NEGLIGIBLE_TAIL)
    if median.size > 1 or high - low > _MOST_ATOMS:
        raise ValueError(
            f"prior[{name!r}] is a discrete distribution shifted by a fraction. Put the prior on "
            "the integer itself, and shift it in the simulator."
        )
    values = low + np.arange(round(high - low) + 1.0)
    return values, law.cdf(values + 0.5) - law.cdf(values - 0.5)


class _NewStyle:
    """A random variable of scipy 1.15 or later, behind the frozen distributions' method names."""

    def __init__(self, variable: Any) -> None:
        self._variable = variable
        self.is_discrete = any(c.__name__ == "DiscreteDistribution" for c in type(variable).__mro__)
        self.ppf, self.logpdf = variable.icdf, variable.logpdf
        self.logpmf = getattr(variable, "logpmf", None)

    def rvs(self, size: int | tuple[int, ...], random_state: np.random.Generator) -> Array:
        return self._variable.sample(np.atleast_1d(size)[:1].tolist(), rng=random_state)


class _MultivariateFactor(Factor):
    """A multivariate normal or t distribution."""

    def __init__(self, name: str, distribution: Any) -> None:
        size, self.distribution = int(distribution.dim), distribution
        matrix = getattr(distribution, "cov_object", None) or distribution.shape_info
        if matrix.rank < size:
            raise ValueError(
                f"prior[{name!r}] has a singular covariance. State it in terms of free "
                "parameters, and build the rest in the simulator."
            )
        self.names, self.discrete, self.simplices = entry_names(name, (size,)), [False] * size, []
        self.arrays = {name: (size,)} if size > 1 else {}

    def sample(self, n: int, generator: Generator) -> Tensor:
        rng = np.random.default_rng(next_seed(generator))
        draws = self.distribution.rvs(size=n, random_state=rng)
        return torch.from_numpy(np.reshape(draws, (n, len(self.names))))

    def log_prob(self, values: Tensor) -> Tensor:
        with np.errstate(all="ignore"):
            log_prob = self.distribution.logpdf(values.numpy()) if len(values) else np.empty(0)
        return torch.from_numpy(np.reshape(log_prob, len(values)))


class _ScipyFamily:
    """Members of one of scipy's families, whose densities take one call: each call is slow."""

    def __init__(self, factors: list[ScipyFactor]) -> None:
        laws = [factor.distribution for factor in factors]
        self._density = laws[0].dist.logpmf if factors[0].discrete[0] else laws[0].dist.logpdf
        self._args = [np.hstack(values) for values in zip(*(law.args for law in laws))]
        self._kwds = {key: np.hstack([law.kwds[key] for law in laws]) for key in laws[0].kwds}

    def log_prob(self, values: Tensor) -> Tensor:
        with np.errstate(all="ignore"):
            return torch.from_numpy(self._density(values.numpy(), *self._args, **self._kwds).sum(1))


def batched(factors: list[tuple[Factor, list[int]]]) -> list[tuple[Any, list[int]]]:
    """The densities of `factors`, each with its columns, merged where they share a family."""
    repair_scipy_copies()  # every prior comes by here, before it or its simulator can be copied
    groups: dict[Any, list[tuple[Any, list[int]]]] = {}
    for factor, columns in factors:
        groups.setdefault(_family_key(factor) or factor, []).append((factor, columns))
    return [
        (_ScipyFamily([f for f, _ in group]), [c[0] for _, c in group])
        if len(group) > 1
        else group[0]
        for group in groups.values()
    ]


def _family_key(factor: Factor) -> tuple[Any, ...] | None:
    """What factors must share to be merged; None for any but scipy's own frozen distributions."""
    from scipy import stats

    law: Any = getattr(factor, "distribution", None)
    name = str(getattr(getattr(law, "dist", None), "name", ""))
    if (
        factor.periodic
        or factor.atoms
        or not hasattr(stats, name)
        or type(getattr(stats, name)) is not type(law.dist)
    ):
        return None
    scalar = all(np.ndim(value) == 0 for value in (*law.args, *law.kwds.values()))
    return (name, len(law.args), *sorted(law.kwds)) if scalar else None
