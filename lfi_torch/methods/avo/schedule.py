"""AVO's schedule: the size of each round, its learning rates and its weight in the estimate.

The adversarial game comes first, and the refinement follows. The estimate is an average over the
refinement's last rounds, and all earlier rounds are burn-in. A round's plan depends only on the
simulations spent and the budget, so a resumed run follows the same schedule.
"""

import math
from dataclasses import dataclass

from lfi_torch.methods.avo.options import AVOOptions

# Each phase aims at a number of rounds. A round needs enough simulations for a usable gradient, and
# beyond some size more rounds help more than larger ones.
_GAME_ROUNDS = 150
_GAME_SIZES = 16, 256
_REFINING_ROUNDS = 100
_REFINING_SIZES = 64, 4096
_LEAST_PER_PARAMETER = 8  # simulations in a round of the refinement, which regresses on θ
_LEAST_PER_RANK = 4  # the leave-one-out baseline needs several simulations

# The natural gradient's initial learning rates. They apply in full from `_STEADY_SIZE` simulations
# a round: in smaller rounds, noise alone would collapse the proposal.
_MEAN_RATE = 0.6
_SPREAD_RATE = 0.75
_STEADY_SIZE = 25
# The factor by which the rates decay over the game. With no refinement to average the noise away,
# they must end far smaller.
_DECAY = 0.5
_DECAY_WITHOUT_REFINEMENT = 0.03

_REFINEMENT_SHARE = 0.75  # of a small budget, by default: the game only finds the neighbourhood
# Above the larger of these budgets, burn-in grows as √budget: see `_burn_in_factor`.
_LARGE_BUDGET = 40_000
_LARGE_BUDGET_PER_PARAMETER = 10_000
_LARGE_DIVERGENCE = 0.15  # above this, the refinement's linear model cannot be trusted yet
_BURN_IN = 0.35  # the share of the refinement that passes before its rounds are averaged

# Burn-in mostly estimates the Jacobian, and the averaged rounds mostly estimate the residual.
_PERTURBED_IN_BURN_IN = 0.75
_PERTURBED_IN_AVERAGE = 0.15
# The narrow draws' spread over the perturbation draws'. It falls until its bias is negligible.
_FIRST_NARROWING = 0.3
_LAST_NARROWING = 0.05
_LEAST_NARROWING = 1e-4  # so that the entropy penalty cannot make the proposal singular
_ENTROPY_FLOW = 200.0  # times γ: about what as many rounds of the game take off the log spread
_BURN_IN_MEMORY = 3  # rounds in the running mean during burn-in, so that it forgets the start
_FIRST_MARGIN = 0.5  # falls to 0, so that an estimate at the end of a range can still be reached
_LONGEST_LAST_ROUND = 1.5  # in rounds; a remainder under half a round would give a noisy step


@dataclass(frozen=True)
class AdversarialPlan:
    """The plan for one round of the adversarial game.

    Attributes:
        size: the number of simulations on each rank.
        mean_rate, spread_rate: the learning rates of the proposal's mean and covariance.
        failure_cost: how far a failure's loss is above the mean loss, in standard deviations.
    """

    size: int
    mean_rate: float
    spread_rate: float
    failure_cost: float


@dataclass(frozen=True)
class RefinementPlan:
    """The plan for one round of the refinement.

    Attributes:
        size: the number of simulations on each rank.
        perturbations: how many of them, at the start, are perturbation draws. The rest are narrow
            draws.
        narrowing: the narrow draws' standard deviation over the perturbation draws'.
        weight: the round's weight in the running mean.
        margin: the distance to keep from the ends of the ranges, in the perturbation draws'
            standard deviations.
    """

    size: int
    perturbations: int
    narrowing: float
    weight: float
    margin: float


def game_continues(
    method: AVOOptions, dimension: int, spent: int, budget: int, divergence: float
) -> bool:
    """Whether the next round belongs to the game.

    While the `divergence` is large, the game may take half of the refinement's share too.
    """
    share = _refinement_share(method, dimension, budget)
    return spent < (1 - share / (2 if divergence > _LARGE_DIVERGENCE else 1)) * budget


def plan_adversarial_round(
    method: AVOOptions, dimension: int, spent: int, budget: int, ranks: int
) -> AdversarialPlan:
    """Plan a round of the game for each of `ranks` processes, after `spent` simulations in all."""
    share = _refinement_share(method, dimension, budget)
    length = (1 - share) * budget
    size = method.batch_size or _clipped(length / _GAME_ROUNDS, *_GAME_SIZES)
    if method.optimiser is not None:  # each of the discriminator's steps has its own simulations
        size += method.updates * (size // 2)
    progress = min(1, spent / length)
    decay = (_DECAY if share else _DECAY_WITHOUT_REFINEMENT) ** progress
    return AdversarialPlan(
        _rank_size(size, budget - spent, ranks),
        _MEAN_RATE * decay * min(1, math.sqrt(size / _STEADY_SIZE)),
        _SPREAD_RATE * decay * min(1, math.sqrt(min(3, size / _STEADY_SIZE) / dimension)),
        failure_cost=1 - progress,
    )


def plan_refinement_round(
    method: AVOOptions, dimension: int, start: int, spent: int, budget: int, ranks: int
) -> RefinementPlan:
    """Plan a round of the refinement, which began after `start` simulations."""
    burn_in_factor = _burn_in_factor(dimension, budget)
    length = budget - start
    progress = (spent - start) / length
    burn_in = _BURN_IN * burn_in_factor
    averaged = max(0.0, progress - burn_in) * length  # simulations in the average so far
    # Burn-in takes a fixed number of steps, so its rounds shrink with its share of the budget.
    size = _clipped(
        length / _REFINING_ROUNDS * (1 if averaged else burn_in_factor), *_REFINING_SIZES
    )
    size_per_rank = _rank_size(max(size, _LEAST_PER_PARAMETER * dimension), budget - spent, ranks)
    narrowed = min(1, 2 * progress / burn_in)  # complete halfway through burn-in
    narrowing = _FIRST_NARROWING * (_LAST_NARROWING / _FIRST_NARROWING) ** narrowed
    narrowing *= math.exp(-_ENTROPY_FLOW * method.entropy * progress)
    perturbed = _PERTURBED_IN_AVERAGE * burn_in_factor if averaged else _PERTURBED_IN_BURN_IN
    memory = averaged + _BURN_IN_MEMORY * size_per_rank * ranks
    return RefinementPlan(
        size_per_rank,
        perturbations=int(size_per_rank * perturbed),
        narrowing=max(_LEAST_NARROWING, narrowing),
        weight=(1 + burn_in_factor / 2) * size_per_rank * ranks / memory,
        margin=_FIRST_MARGIN * (1 - progress) ** 3,
    )


def _burn_in_factor(dimension: int, budget: int) -> float:
    """The factor on the budget's shares for the game, burn-in and perturbation draws.

    None of those enters the final average. With m simulations spent on them, the estimate's
    variance is about (1 + a / m) / (budget − m), which is least where m grows as √budget.
    """
    return min(1.0, math.sqrt(max(_LARGE_BUDGET, _LARGE_BUDGET_PER_PARAMETER * dimension) / budget))


def _refinement_share(method: AVOOptions, dimension: int, budget: int) -> float:
    if method.refine is not None:
        return method.refine
    return 1 - (1 - _REFINEMENT_SHARE) * _burn_in_factor(dimension, budget)


def _clipped(size: float, least: int, most: int) -> int:
    return min(max(round(size), least), most)


def _rank_size(size: int, left: int, ranks: int) -> int:
    """One rank's part of a round. The last round takes in a remainder too small for another."""
    each = max(size // ranks, _LEAST_PER_RANK)
    left = left // ranks
    return left if left < _LONGEST_LAST_ROUND * each else each
