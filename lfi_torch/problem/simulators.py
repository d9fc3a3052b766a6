"""Calling conventions for simulators. Worker processes import this, so it avoids torch."""

import copy
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.random import Generator

from lfi_torch._utils.arguments import checked_integer
from lfi_torch.problem.arrays import Array
from lfi_torch.problem.signature import Signature, entry_names

if TYPE_CHECKING:
    from torch import Tensor


class Simulator(ABC):
    """What the driver calls: a block of parameters in, one output a row out."""

    block_size = 1
    starts_processes = False  # if so it always runs in a worker, which can end them
    label: str | None = None  # text that defines it, which a resumed run must match
    _signature: Signature | None = None  # where the prior has fixed or array-valued parameters
    inputs: Sequence[str] = ()  # the names of an experiment's inputs, which it takes by keyword

    def bound(self, signature: Signature, inputs: Sequence[str] = ()) -> Self:
        """This simulator for that `signature` and those `inputs`, which it is checked against."""
        simulator = self
        if (
            signature.fixed
            or signature.arrays
            or self._signature is not None
            or inputs
            or self.inputs
        ):
            simulator = copy.copy(self)
            simulator._signature, simulator.inputs = signature, inputs
        simulator.check(signature.names)
        return simulator

    def suited_to(self, prior: Any, in_noise: Sequence[int] | None) -> Self:
        """This simulator, once it is known to use all that it must of the `prior`.

        `in_noise` lists the columns of theta that the problem's noise uses; None if it has none.
        """
        return self

    def check_inputs(self, experiments: Mapping[str, Mapping[str, Any]]) -> None:  # noqa: B027
        """Refuse values that it cannot take, among the inputs of these `experiments` by name."""

    def with_fixed(self, theta: Any, names: Sequence[str]) -> tuple[Any, Sequence[str]]:
        """`theta` (n, d) and its `names`, with the fixed parameters put in their places."""
        if self._signature is None:
            return theta, names
        return self._signature.complete(theta), self._signature.names

    @abstractmethod
    def check(self, names: Sequence[str]) -> None:
        """Refuse, before any simulation, a simulator that cannot take these parameters."""

    @abstractmethod
    def simulate(self, theta: Array, names: Sequence[str], rng: Generator, /, **inputs: Any) -> Any:
        """One output for each row of `theta` (n, d), with n at most `block_size`."""


class _Function(Simulator):
    def __init__(self, function: Callable[..., Any]) -> None:
        if not callable(function):
            raise TypeError(f"simulator must be a function; got {function!r}.")
        self.function = function

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)

    def check(self, names: Sequence[str]) -> None:
        self._require_signature("theta, rng", None, None)

    def _require_signature(self, shown: str, /, *args: Any, **kwargs: Any) -> None:
        try:
            signature = inspect.signature(self.function)
        except ValueError:  # compiled functions may have none to read
            return
        try:
            signature.bind(*args, **kwargs, **dict.fromkeys(self.inputs))
        except TypeError as error:
            shown += "".join(f", {name}=..." for name in self.inputs)
            raise TypeError(
                f"simulator is called as f({shown}), but it takes {signature}: {error}. Change "
                "its arguments, or declare how to call it with lfi.simulators.Named or Batched."
            ) from None


class Plain(_Function):
    """`function(theta, rng)`, with `theta` of shape (d,)."""

    def simulate(self, theta: Array, names: Sequence[str], rng: Generator, /, **inputs: Any) -> Any:
        """A list of one output, at the single row of `theta` (1, d)."""
        return [self.function(theta[0].copy(), rng, **inputs)]


class Named(_Function):
    """`function(beta=..., gamma=..., rng=...)`, with a keyword for each entry of the prior.

    An array-valued parameter `k` arrives whole if the function has an argument of that name, and
    otherwise entry by entry, as `k[0]`, `k[1]` and so on. Fixed integers stay integers.

    Examples:
        >>> simulator = lfi.simulators.Named(lambda rate, days, rng: rng.poisson(rate, days))
        >>> problem = lfi.Problem({"rate": stats.gamma(2), "days": 3}, simulator, [1, 0, 4])
    """

    def check(self, names: Sequence[str]) -> None:
        """Refuse a function that does not take these keywords."""
        if "rng" in names:
            raise ValueError("A Named simulator gets its generator as rng: rename that parameter.")
        taken = self._arguments() if self._signature is not None else set()
        arrays = self._signature.arrays if self._signature is not None else {}
        self._whole = {name: shape for name, shape in arrays.items() if name in taken}
        keywords = [*self._keywords(np.zeros(len(names)), names), "rng"]
        self._require_signature(", ".join(f"{k}=..." for k in keywords), **dict.fromkeys(keywords))

    def simulate(self, theta: Array, names: Sequence[str], rng: Generator, /, **inputs: Any) -> Any:
        """A list of one output, at the single row of `theta` (1, d)."""
        return [self.function(**self._keywords(theta[0], names), rng=rng, **inputs)]

    def _arguments(self) -> set[str]:
        try:
            parameters = inspect.signature(self.function).parameters.values()
        except ValueError:  # compiled functions may have no signature to read
            return set()
        return {p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}

    def _keywords(self, theta: Array, names: Sequence[str]) -> dict[str, Any]:
        keywords: dict[str, Any] = dict(zip(names, theta.tolist()))
        if self._signature is not None:
            keywords |= self._signature.fixed
            for name, shape in self._whole.items():
                entries = [keywords.pop(entry) for entry in entry_names(name, shape)]
                keywords[name] = np.reshape(entries, shape)
        return keywords


class Batched(_Function):
    """`function(theta, rng)`, with `theta` of shape (n, d), returning n outputs.

    Args:
        block_size: the most rows in one call. A block is the unit that is seeded, sent to a
            worker and stored, so lower it for a slow simulator.

    Examples:
        >>> simulator = lfi.simulators.Batched(lambda theta, rng: rng.normal(theta, 0.1))
        >>> problem = lfi.Problem({"mu": stats.norm()}, simulator, 0.5)
    """

    def __init__(self, function: Callable[..., Any], *, block_size: int = 10_000) -> None:
        super().__init__(function)
        self.block_size = checked_integer("block_size", block_size)

    def simulate(self, theta: Array, names: Sequence[str], rng: Generator, /, **inputs: Any) -> Any:
        """The outputs at `theta` (n, d), from one call."""
        return self.function(theta.copy(), rng, **inputs)


class Reparameterized(_Function):
    """`function(theta, u)` in torch, with all of its randomness in `u = noise(n, generator)`.

    `theta` (n, d) and `u` (n, ...) are tensors on the run's device, and row i of the n outputs
    must depend on row i of each alone. The problem's `summary` and `distance` get tensors too.

    Args:
        noise: draws `u` for n simulations from a `torch.Generator` on the CPU.
        block_size: the most rows in one call, as for `Batched`.
    """

    def __init__(
        self, function: Callable[..., Any], noise: Callable[..., Any], *, block_size: int = 10_000
    ) -> None:
        super().__init__(function)
        if not callable(noise):
            raise TypeError(f"noise must be a function of (n, generator); got {noise!r}.")
        self.noise, self.block_size = noise, checked_integer("block_size", block_size)

    def check(self, names: Sequence[str]) -> None:
        """Refuse a function with other arguments, or noise that its generator does not fix."""
        import torch

        from lfi_torch._utils.randomness import seeded
        from lfi_torch.problem.tensors import draw_noise

        self._require_signature("theta, u", None, None)
        try:
            with torch.random.fork_rng(devices=[]):
                first, again = (draw_noise(self.noise, 3, seeded(0)) for _ in range(2))
        except TypeError as error:
            raise TypeError(f"noise is called as noise(n, generator): {error}") from error
        if not torch.equal(first, again):
            raise ValueError(
                "noise gave different numbers from the same seed. Take them all from its "
                "generator, as in torch.randn(n, 3, generator=generator)."
            )

    def simulate(
        self,
        theta: Array,
        names: Sequence[str],
        rng: Generator,
        device: str = "cpu",
        /,
        **inputs: Any,
    ) -> Any:
        """The outputs at `theta` (n, d), with noise that is seeded from `rng`."""
        import torch

        from lfi_torch._utils.randomness import seeded
        from lfi_torch.problem.tensors import draw_noise

        u = draw_noise(self.noise, len(theta), seeded(int(rng.integers(2**63))))
        with torch.no_grad():
            return self.function(torch.from_numpy(theta.copy()).to(device), u.to(device), **inputs)

    def at_seeds(self, theta: "Tensor", run_seed: int, seeds: Array) -> Any:
        """The outputs at `theta` (n, d), each with the noise of its entry in `seeds` (n,)."""
        from lfi_torch.problem.tensors import noise_of_seeds

        u = noise_of_seeds(self.noise, run_seed, seeds)
        return self.function(self.with_fixed(theta.clone(), ())[0], u.to(theta.device))
