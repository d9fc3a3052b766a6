"""The prior, in the user's units and in the scaled coordinates that everything else works in."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Generator, Tensor

from lfi_torch._utils.arguments import checked_integer
from lfi_torch._utils.randomness import next_seed, seeded, sobol
from lfi_torch.problem.arrays import as_array
from lfi_torch.problem.design import stratified_order
from lfi_torch.problem.factors.base import Factor
from lfi_torch.problem.factors.of_scipy import batched
from lfi_torch.problem.factors.reading import read_prior
from lfi_torch.problem.scaling import LEVELS, Scaling
from lfi_torch.problem.signature import Signature

MAX_PARAMETERS = 50  # beyond this, the surrogates and samplers are not expected to work
# Draws that estimate the prior's quantiles, and the share of it that a constraint allows.
_PROBES, _CONSTRAINT_PROBES = 2**15, 2**17
_LEAST_ACCEPTANCE = 1e-3  # of a constraint; below it, rejection sampling is too slow
_MOST_PROPOSALS = 2e6  # for the quantiles under a constraint, to bound the time
# Rejection sampling proposes for a few spare draws, times each margin in turn until it has enough.
_SPARE_DRAWS, _MARGINS = 30, (1.2, 2, 4)


class Prior:
    """A distribution over named parameters.

    Args:
        distribution: a dict from names to scipy or torch distributions, or to numbers, which fix
            those parameters; one joint distribution; or a Pyro model with no arguments, whose
            sample sites are the parameters. An array `w` has the entries `w[0]`, `w[1]` and so on.
        constraint: which parameters are allowed, as booleans (n,). If its arguments are named
            after parameters, as in `lambda a, b: a <= b`, each gets an array (n,). Otherwise it
            gets one array with a row for each point, in which fixed parameters keep their places.
        names: d names to use in place of the ones above.

    Attributes:
        names: the d inferred parameters' names, in the order of `theta`.
        fixed: name -> value, for the others.

    Examples:
        >>> parts = {"a": stats.uniform(), "b": stats.uniform(), "n": 10}
        >>> prior = lfi.Prior(parts, constraint=lambda a, b: a < b)
        >>> prior.names, prior.fixed
        (['a', 'b'], {'n': 10})
        >>> prior.sample(5, seed=0).shape
        torch.Size([5, 2])
    """

    most_parameters: ClassVar[float] = MAX_PARAMETERS

    def __init__(
        self,
        distribution: Any,
        constraint: Callable[..., Any] | None = None,
        *,
        names: Sequence[str] | None = None,
    ) -> None:
        factors, signature = read_prior(distribution)
        own_names = [name for factor in factors for name in factor.names]
        place = {name: i for i, name in enumerate(own_names)}
        self.names = self._checked_names(own_names if names is None else names, len(own_names))
        self.signature = signature if names is None else _renamed(signature, own_names, self.names)
        self.fixed = dict(signature.fixed)
        self.periodic = [self.names[place[n]] for f in factors for n in f.periodic]
        self.discrete = torch.tensor([flag for factor in factors for flag in factor.discrete])
        # Work goes in order of name, so that no result depends on how a dict was written.
        self._factors = [
            (factor, [place[name] for name in factor.names])
            for factor in sorted(factors, key=lambda factor: factor.names)
        ]
        self._densities = batched(self._factors)
        self._simplices = [[place[n] for n in g] for f in factors for g in f.simplices]
        implied = {group[-1] for group in self._simplices}
        self._free = [i for _, columns in self._factors for i in columns if i not in implied]
        self._constraint = None if constraint is None else _on_arrays(constraint, self.signature)
        self._acceptance = 1.0 if constraint is None else self._measure_acceptance()
        # The variance of the error in the log of the density's normalising constant.
        self.normalising_variance = (1 / self._acceptance - 1) / _CONSTRAINT_PROBES + sum(
            factor.normalising_variance for factor in factors
        )
        self.quantiles = self._quantiles()
        atoms = {
            self._free.index(place[name]): values
            for factor in factors
            for name, values in factor.atoms.items()
        }
        self.scaling = Scaling(self.quantiles[:, self._free], self.discrete[self._free], atoms)

    def __repr__(self) -> str:
        return f"Prior({self.names})"

    def __or__(self, others: Mapping[str, Any]) -> "Prior":
        """This prior with further, independent parameters, given as a dict."""
        return Prior({"": PriorFactor(self)} | dict(others))

    def sample(self, n: int, seed: int | None = None) -> Tensor:
        """`n` draws (n, d), in the user's units. A `seed` fixes them."""
        return self.draw(checked_integer("n", n), seeded(seed))

    def log_prob(self, theta: Any) -> Tensor:
        """The log density (...) at `theta` (..., d), and -inf outside the support.

        Under a constraint, the normalising constant is a Monte Carlo estimate.
        """
        theta = self.as_theta(theta)
        rows = theta.reshape(-1, len(self.names))
        total = torch.stack([factor.log_prob(rows[:, i]) for factor, i in self._densities]).sum(0)
        log_prob = torch.nan_to_num(
            total - math.log(self._acceptance), -math.inf, -math.inf, -math.inf
        )
        if self._constraint is not None and (inside := log_prob.isfinite()).any():
            log_prob[inside] = log_prob[inside].where(self._constraint(rows[inside]), -math.inf)
        return log_prob.reshape(theta.shape[:-1])

    def as_theta(self, theta: Any) -> Tensor:
        """The user's parameters as a float64 tensor (..., d)."""
        values = torch.from_numpy(np.atleast_1d(as_array(theta, "theta")))
        if values.shape[-1] != len(self.names):
            raise ValueError(
                f"theta has shape {tuple(values.shape)}, but its last axis must hold the "
                f"{len(self.names)} parameters {self.names}."
            )
        return values

    def draw(self, n: int, generator: Generator) -> Tensor:
        """Draws (n, d) from `generator`, in the user's units."""
        return self._allowed(n, lambda count: self._unconstrained(count, generator))

    def design(self, n: int, generator: Generator) -> Tensor:
        """The first `n` points (n, d) of a space-filling sequence that follows the prior."""
        if all(factor.quantile for factor, _ in self._factors):
            seed = next_seed(generator)
            return self._allowed(n, lambda m: self._at_levels(sobol(m, self.dimension, seed)))
        pool = self.draw(max(_PROBES, 1 << n.bit_length()), generator)
        return pool[stratified_order(pool[:, self._free])[:n]]

    def at_levels(self, levels: Tensor) -> Tensor:
        """Each parameter's marginal quantiles (n, d) at `levels` (n, d); if need be, of draws."""
        if self._constraint is None and all(factor.quantile for factor, _ in self._factors):
            return self._at_levels(levels)
        draws = self.draw(min(_PROBES, int(_MOST_PROPOSALS * self._acceptance)), seeded(0))
        return draws.sort(0).values.gather(0, (levels * (len(draws) - 1)).round().long())

    @property
    def dimension(self) -> int:
        """The number of scaled coordinates: one fewer than d for each simplex."""
        return len(self._free)

    @property
    def scaled_names(self) -> list[str]:
        """The parameter behind each scaled coordinate."""
        return [self.names[i] for i in self._free]

    @property
    def free_columns(self) -> list[int]:
        """The column of theta behind each scaled coordinate."""
        return list(self._free)

    def to_scaled(self, theta: Tensor, offsets: Tensor | float = 0.0) -> Tensor:
        """From (..., d) to (..., dimension). Nearly all of the prior lands in the unit cube.

        Each discrete value owns a cell, across which `offsets` from −0.5 to 0.5 move it.
        """
        offsets = torch.as_tensor(offsets, dtype=theta.dtype) * self.discrete
        return self.scaling.forward(theta[..., self._free], offsets[..., self._free])

    def from_scaled(self, x: Tensor) -> Tensor:
        """From (..., dimension) to (..., d), with discrete parameters rounded to their values."""
        theta = x.new_zeros(*x.shape[:-1], len(self.names))
        theta[..., self._free] = self.scaling.inverse(x, rounded=True)
        for *others, last in self._simplices:
            theta[..., last] = 1 - theta[..., others].sum(-1)
        return theta

    def snap(self, x: Tensor) -> Tensor:
        """Scaled points, with each discrete coordinate moved to its nearest value."""
        if not self.discrete.any():
            return x
        return torch.where(self.discrete[self._free], self.to_scaled(self.from_scaled(x)), x)

    def draw_scaled(self, n: int, generator: Generator) -> Tensor:
        """Draws (n, dimension) from `scaled_log_prob`."""
        theta = self.draw(n, generator)
        offsets = torch.rand(theta.shape, generator=generator, dtype=theta.dtype) - 0.5
        return self.to_scaled(theta, offsets)

    def scaled_log_prob(self, x: Tensor) -> Tensor:
        """The log density (...) of `x` (..., dimension), a discrete value filling its cell."""
        return self.log_prob(self.from_scaled(x)) + self.scaling.log_jacobian(x).sum(-1)

    def sloped_log_prob(self, x: Tensor) -> Tensor:
        """`scaled_log_prob`, with a gradient by central differences: scipy has no autograd."""
        if not x.requires_grad:
            return self.scaled_log_prob(x)
        steps = 1e-6 * torch.eye(self.dimension, dtype=x.dtype)
        around = x.detach()[..., None, :] + torch.cat([0 * steps[:1], steps, -steps])
        here, ahead, behind = self.scaled_log_prob(around).split([1, len(steps), len(steps)], -1)
        slope = ((ahead - behind) / 2e-6).nan_to_num(0, 0, 0)
        return here[..., 0] + (slope * (x - x.detach())).sum(-1)

    def _checked_names(self, names: Sequence[str], count: int) -> list[str]:
        if not 0 < count <= self.most_parameters:
            raise ValueError(
                f"prior has {count} parameters to infer; the limit is 1 to {MAX_PARAMETERS}. A "
                "distribution frees a parameter, and a number fixes it."
            )
        if isinstance(names, str) or not all(isinstance(name, str) and name for name in names):
            raise TypeError(
                f"The prior's names must be a list of non-empty strings; got {names!r}."
            )
        if len(set(names)) != count or len(names) != count:
            raise ValueError(f"The prior needs {count} different names; got {list(names)}.")
        return list(names)

    def _unconstrained(self, n: int, generator: Generator) -> Tensor:
        theta = torch.empty(n, len(self.names), dtype=torch.float64)
        for factor, columns in self._factors:
            theta[:, columns] = factor.sample(n, generator)
        return theta

    def _at_levels(self, levels: Tensor) -> Tensor:
        theta = torch.empty_like(levels)
        parts = levels.split([len(columns) for _, columns in self._factors], 1)
        for (factor, columns), level in zip(self._factors, parts):
            assert factor.quantile is not None
            theta[:, columns] = factor.quantile(level.contiguous())
        return theta

    def _allowed(self, n: int, propose: Callable[[int], Tensor]) -> Tensor:
        if self._constraint is None:
            return propose(n)
        for margin in _MARGINS:
            theta = propose(math.ceil(margin * (n + _SPARE_DRAWS) / self._acceptance))
            theta = theta[self._constraint(theta)]
            if len(theta) >= n:
                return theta[:n]
        raise ValueError("constraint allows far less than at first: it must depend on theta alone.")

    def _measure_acceptance(self) -> float:
        assert self._constraint is not None
        share = float(
            self._constraint(self._unconstrained(_CONSTRAINT_PROBES, seeded(0))).double().mean()
        )
        if share < _LEAST_ACCEPTANCE:
            raise ValueError(
                f"constraint allows {share:.3%} of the prior's draws, and must allow at least "
                f"{_LEAST_ACCEPTANCE:.1%}. Narrow the distributions to the allowed region."
            )
        return share

    def _quantiles(self) -> Tensor:
        quantiles = self.at_levels(LEVELS[:, None].expand(-1, len(self.names)))
        for name, column, whole in zip(self.names, quantiles.T, self.discrete):
            if not column.isfinite().all() or not (whole or column[4] > column[2]):
                raise ValueError(
                    f"The prior of {name!r} has quartiles {column[2:5].tolist()} and range "
                    f"{column[[0, -1]].tolist()}. Give it a finite, non-zero spread, or a number "
                    "to fix it."
                )
        return quantiles


class PriorFactor(Factor):
    """A whole prior, as one factor of another."""

    def __init__(self, prior: Prior) -> None:
        self._prior, self.names, self.signature = prior, prior.names, prior.signature
        self.discrete, self.periodic = prior.discrete.tolist(), tuple(prior.periodic)
        self.simplices = [[prior.names[i] for i in group] for group in prior._simplices]
        self.atoms = {prior.scaled_names[i]: values for i, values in prior.scaling.atoms.items()}
        self.normalising_variance = prior.normalising_variance

    def sample(self, n: int, generator: Generator) -> Tensor:
        """Draws (n, d)."""
        return self._prior.draw(n, generator)

    def log_prob(self, values: Tensor) -> Tensor:
        """The log density (n,) of `values` (n, d)."""
        return self._prior.log_prob(values)


def _on_arrays(constraint: Callable[..., Any], signature: Signature) -> Callable[[Tensor], Tensor]:
    if not callable(constraint):
        raise TypeError(f"constraint must be a function; got {constraint!r}.")
    arguments = inspect.signature(constraint).parameters.values()
    required = [argument.name for argument in arguments if argument.default is argument.empty]
    known = {*signature.names, *(name for name in signature.arrays if name != "theta")}
    by_name = bool(required) and set(required) <= known
    if not by_name and len(required) > 1:
        raise TypeError(f"constraint takes {required}, but the parameters are {signature.names}.")

    def allows(theta: Tensor) -> Tensor:
        rows = signature.complete(theta.numpy().copy())
        columns = {name: signature.pick(rows, name) for name in required if by_name}
        allowed = np.asarray(constraint(**columns) if by_name else constraint(rows))
        if allowed.shape != (len(rows),) or allowed.dtype != bool:
            raise ValueError(
                f"constraint must return one boolean for each of {len(rows)} rows; it gave "
                f"{allowed.dtype} of shape {allowed.shape}. Write it as "
                "`lambda theta: theta[:, 0] <= theta[:, 1]`, or name its arguments as parameters."
            )
        return torch.from_numpy(allowed)

    return allows


def _renamed(signature: Signature, old: list[str], new: list[str]) -> Signature:
    """With `new` names for the inferred parameters, whose arrays then fall apart."""
    names = [dict(zip(old, new)).get(name, name) for name in signature.names]
    if len(set(names)) < len(names):
        raise ValueError(f"names must differ from the fixed parameters' {list(signature.fixed)}.")
    arrays = {k: shape for k, shape in signature.arrays.items() if f"{k}[0]" in signature.fixed}
    return Signature(names, signature.fixed, arrays)
