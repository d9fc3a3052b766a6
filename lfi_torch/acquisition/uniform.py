"""Random search: the baseline acquisition rule, which ignores the surrogate."""

from torch import Tensor

from lfi_torch.acquisition.optimiser import SearchSpace
from lfi_torch.acquisition.rule import Rule

_DRAWS = 64  # enough that some are clear of the pending points and likely to succeed


class Uniform(Rule):
    """The method draws from the prior, less often where simulations fail. See `ExpIntVar`.

    Its values (b,) at candidates (b, 1, d) are the log density of those draws.
    """

    def choose(self, search: SearchSpace) -> Tensor:
        """A draw (d,) from the prior, weighted by the probability of success."""
        x = search.prior.snap(search.prior.draw_scaled(_DRAWS, search.generator))
        on_device = x.to(search.device)
        return search.draw(x, (0 * on_device[:, 0] + self._log_feasibility(on_device)).cpu())

    def _values(self, x: Tensor) -> Tensor:
        return (
            self._log_prior(x) + self._log_feasibility(x) + 0 * x[:, 0]
        )  # optimisers need a gradient
