"""The classifier two-sample test (Lopez-Paz and Oquab 2017, arXiv:1610.06545)."""

from typing import Any

import torch
from torch import nn

from lfi_torch._utils.numerics import one_thread
from lfi_torch._utils.randomness import borrowed_global_state, seeded
from lfi_torch.problem.arrays import as_array, require_finite

# The classifier and its training are fixed, so that scores can be compared with each other.
_WIDTH, _STEPS, _BATCH, _LEARNING_RATE = 64, 1200, 256, 0.01
_LEAST_DRAWS = 20  # in each set; fewer would leave almost none to test on


@one_thread()
def c2st(reference: Any, draws: Any, seed: int = 0) -> float:
    """The classifier two-sample test (Lopez-Paz and Oquab 2017, arXiv:1610.06545).

    Args:
        reference: draws (n, d), such as `task.reference(n)`.
        draws: draws (m, d). The larger set is cut to the size of the smaller.
        seed: fixes the split and the training.

    Returns:
        The accuracy of a network with two hidden layers, on the quarter of the draws that it was
        not trained on: 0.5 if it cannot tell the sets apart, and 1 at worst. With 10,000 draws in
        each set, its standard error is about 0.007.

    Examples:
        >>> a, b = np.random.default_rng(0).normal(size=(2, 200, 1))
        >>> lfi.checks.c2st(a, b + 20)
        1.0
    """
    sets = []
    for name, value in {"reference": reference, "draws": draws}.items():
        require_finite(values := as_array(value, name), name, "Drop that draw.")
        sets.append(torch.from_numpy(values[:, None] if values.ndim == 1 else values))
    shapes = [tuple(part.shape) for part in sets]
    if any(len(s) != 2 or s[0] < _LEAST_DRAWS for s in shapes) or shapes[0][1] != shapes[1][1]:
        raise ValueError(
            f"reference and draws must each have shape (n, d), with the same d and n of at least "
            f"{_LEAST_DRAWS}; got {shapes[0]} and {shapes[1]}."
        )
    n, spread = min(map(len, sets)), sets[0].std(0)
    with borrowed_global_state(seeded(seed)), torch.enable_grad():
        points = torch.cat([part[torch.randperm(len(part))[:n]] for part in sets])
        points = ((points - sets[0].mean(0)) / spread.where(spread > 0, 1)).float()
        labels, order = (torch.arange(2 * n) >= n).float(), torch.randperm(2 * n)
        test, train = order[: n // 2], order[n // 2 :]
        network = nn.Sequential(
            nn.Linear(points.shape[1], _WIDTH),
            nn.ReLU(),
            nn.Linear(_WIDTH, _WIDTH),
            nn.ReLU(),
            nn.Linear(_WIDTH, 1),
        ).float()
        optimiser = torch.optim.Adam(network.parameters(), fused=True)
        schedule = torch.optim.lr_scheduler.OneCycleLR(
            optimiser, _LEARNING_RATE, total_steps=_STEPS
        )
        for rows in train[torch.randint(len(train), (_STEPS, _BATCH))]:
            optimiser.zero_grad()
            logits = network(points[rows])[:, 0]
            nn.functional.binary_cross_entropy_with_logits(logits, labels[rows]).backward()
            optimiser.step()
            schedule.step()
    return float(((network(points[test])[:, 0] > 0) == labels[test].bool()).double().mean())
