"""Samples whose length varies between runs:  L(θ) = P(length | θ) Π_t q(y_t | θ)."""

from collections.abc import Callable

from torch import Generator, Tensor

from lfi_torch.methods.emulated.structures.base import DesignPart, Likelihood
from lfi_torch.methods.emulated.structures.normalisation import Normalisation
from lfi_torch.posterior.checks import HeldOut


class WithLength(Likelihood):
    """The likelihood of a sample's `values`, times that of its `length`."""

    structure = "independent"

    def __init__(self, values: Likelihood, length: Likelihood) -> None:
        self._values, self._length = values, length
        self.models = {f"{name}, whose number varies": w for name, w in values.models.items()}
        self.notes = [*values.notes, "The number of draws varies between runs, and counts as data."]

    def log_likelihood(self, x: Tensor) -> Tensor:
        """The sum (n,) of the two log-likelihoods at `x` (n, d)."""
        return self._values.log_likelihood(x) + self._length.log_likelihood(x)

    def normalisation(self, best: Tensor) -> Normalisation:
        """The sum of the two factors' normalisations."""
        values = self._values.normalisation(best)
        length = self._length.normalisation(best)
        offset = values.offset + length.offset
        variance = values.variance + length.variance
        return Normalisation(offset, variance, values.kinds)

    def draw_outputs(self, x: Tensor, generator: Generator) -> Tensor:
        """Samples (n, all outputs) of the observed length."""
        return self._values.draw_outputs(x, generator)

    def design_parts(self, progress: float) -> list[DesignPart]:
        """As for the values, but from the posterior that counts the length too."""
        [part] = self._values.design_parts(progress)
        return [part._replace(log_likelihood=self.log_likelihood)]

    def error_covariance(self, x: Tensor) -> Tensor | None:
        """The sum (n, n) of the two factors' error covariances."""
        first, second = self._values.error_covariance(x), self._length.error_covariance(x)
        return None if first is None or second is None else first + second

    def residuals(self, x: Tensor) -> Tensor | None:
        """The residuals (1, all outputs) of the values. The length has none."""
        return self._values.residuals(x)

    def held_out(self, nearest: Callable[[Tensor], Tensor]) -> HeldOut:
        """Predictions of the values."""
        return self._values.held_out(nearest)
