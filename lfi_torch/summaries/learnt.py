"""Learnt summaries: regressions of the parameters on the outputs (Fearnhead and Prangle 2012,
arXiv:1004.1112), through generic `features` or through the user's embedding network.

Each simulation's summary comes from a fit that did not see it. Otherwise the summaries would
follow the parameters more closely than the observation's do, and the posterior would be too narrow.
"""

import copy
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Generator, Tensor, nn

from lfi_torch._utils.randomness import borrowed_global_state

Embedding = Callable[[], nn.Module] | nn.Module

_SPREAD_LEVEL, _SPREAD_UNIT = 0.9, 0.6  # a feature's sd is about this share of that quantile of it
_LINEAR_RANGE = 2.0  # in those quantiles; a feature grows only logarithmically beyond it
_RIDGE_FOLDS = 8  # of the regression; each summary comes from the other seven
_MOST_FEATURES = 40  # for each parameter, since the relevance update inverts their Gram matrix
_RELEVANCE_STEPS = 12  # the penalties of useless features grow geometrically, so few are needed
_SPARSITY = 2.0  # 1 would maximise the evidence, which keeps features that fit only the noise
_NETWORK_FOLDS = 4  # for an embedding network, which is trained once for each
_EPOCHS, _PATIENCE, _BATCH = 300, 25, 32  # of its training, with early stopping
_VALIDATION_SHARE = 0.15  # of a fit's rows, which decide when it stops
_LEARNING_RATE = 3e-3  # a little above Adam's default, since an epoch has few batches
_BATCHES_PER_EPOCH = 16  # with many simulations the batches grow instead, which bounds the steps
# Ridge penalties for each row. The first is heavy, since it only ranks correlated features; the
# second is where the relevance update starts.
_SCREENING_PENALTY, _STARTING_PENALTY = 0.3, 0.1
_PENALTY_RANGE = 1e-6, 1e9  # keeps the penalised Gram matrix invertible and finite


def ridge_summaries(features: Tensor, u: Tensor, weights: Tensor) -> Tensor:
    """Predictions (n + m, d) of `u` (n, d) from `features` (n + m, p). The last m are observed."""
    n, features = len(u), standardised(features, weights)
    summaries = u.new_zeros(len(features), u.shape[1])
    for fold in range(_RIDGE_FOLDS):
        held = torch.arange(n) % _RIDGE_FOLDS == fold
        shares = weights * ~held / (weights * ~held).sum()
        centred = features - shares @ features[:n]
        centre = shares @ u
        root = (weights * ~held).sqrt()[:, None]
        predictions = centre + centred @ _sparse_slopes(
            root * centred[:n], root * (u - centre), float(root.square().sum())
        )
        summaries[:n][held] = predictions[:n][held]
        summaries[n:] += predictions[n:] / _RIDGE_FOLDS
    return summaries


def standardised(features: Tensor, weights: Tensor) -> Tensor:
    """Those of the `features` that vary, in units of their spread among the heavier rows.

    They stay nearly linear there, and far values are squashed. One that is missing counts as usual.
    """
    near = features[: len(weights)][weights >= weights.median()]
    near = near.where(near.isfinite(), torch.nan)
    centre = near.nanmedian(0).values
    spread = (near - centre).abs().nanquantile(_SPREAD_LEVEL, dim=0)
    z = ((features - centre) / spread)[:, spread > 1e-9 * centre.abs()].nan_to_num(0, 1e3, -1e3)
    return _LINEAR_RANGE * (z.clamp(-1e3, 1e3) / _LINEAR_RANGE).asinh() / _SPREAD_UNIT


def _sparse_slopes(design: Tensor, targets: Tensor, count: float) -> Tensor:
    """Slopes (p, d) by automatic relevance determination (Tipping 2001), for `count` rows' worth.

    Each target keeps only the features that a plain ridge regression favours.
    """
    gram, moments = design.T @ design, design.T @ targets
    identity = torch.eye(len(gram), dtype=gram.dtype)
    first = torch.linalg.solve(gram + _SCREENING_PENALTY * count * identity, moments)
    kept = first.abs().topk(min(len(gram), _MOST_FEATURES, int(count / 2) + 1), dim=0).indices.T
    gram, moments = gram[kept[:, :, None], kept[:, None]], moments.T.gather(1, kept)
    totals = targets.square().sum(0)[:, None]
    penalties = torch.full_like(moments, _STARTING_PENALTY * count)
    for _ in range(_RELEVANCE_STEPS):
        inverse = torch.linalg.inv(gram + penalties.diag_embed())
        slopes = (inverse @ moments[..., None])[..., 0]
        determined = (1 - penalties * inverse.diagonal(0, 1, 2)).clamp_min(1e-12)
        errors = totals - (slopes * (moments + penalties * slopes)).sum(1, True)
        noise = errors.clamp_min(1e-12) / (count - determined.sum(1, True)).clamp_min(1)
        penalties = _SPARSITY * noise * determined / (slopes.square() + 1e-300)
        penalties = penalties.clamp(*_PENALTY_RANGE)
    return torch.zeros_like(first).scatter(0, kept.T, slopes.T)


def check_embedding(embedding: Any, shape: tuple[int, ...] | None = None) -> None:
    """Refuse an embedding that is not a network, or cannot take outputs of this `shape`."""
    if not callable(embedding):
        raise TypeError(
            f"embedding must be a torch module, or a constructor of one; got {embedding!r}."
        )
    if shape is not None:
        with torch.random.fork_rng(devices=[]):
            _regressor(embedding, torch.zeros(3, *shape, dtype=torch.float32), 1)


def embedded_summaries(
    embedding: Embedding, outputs: Tensor, u: Tensor, weights: Tensor, generator: Generator
) -> Tensor:
    """Predictions (n + m, d) of `u` (n, d) from `outputs` (n + m, ...). The last m are observed.

    The network gets a linear head, and is trained by least squares once for each fold. Some of
    the other rows decide when training stops, so that the fold's own parameters play no part.
    """
    n = len(u)
    values = outputs[~outputs.isnan()]
    inputs = ((outputs - values.mean()) / values.std().clamp_min(1e-300)).nan_to_num().float()
    targets = ((u - u.mean(0)) / (u.std(0) + 1e-300)).float()
    weights = weights.float()
    folds = torch.randperm(n, generator=generator) % _NETWORK_FOLDS
    summaries = u.new_zeros(len(outputs), u.shape[1])
    with borrowed_global_state(generator), torch.enable_grad():
        for fold in range(_NETWORK_FOLDS):
            network = _regressor(embedding, inputs[:3], u.shape[1])
            held = folds == fold
            _train(network, inputs[:n][~held], targets[~held], weights[~held])
            with torch.no_grad():
                summaries[:n][held] = network(inputs[:n][held]).double()
                summaries[n:] += network(inputs[n:]).double() / _NETWORK_FOLDS
    return summaries


def _regressor(embedding: Embedding, example: Tensor, size: int) -> nn.Module:
    network = copy.deepcopy(embedding) if isinstance(embedding, nn.Module) else embedding()
    try:
        with torch.no_grad():
            width = network.cpu().float().eval()(example).reshape(len(example), -1).shape[1]
    except (RuntimeError, TypeError, AttributeError, IndexError) as error:
        raise ValueError(
            "embedding must be a torch module that maps outputs of shape "
            f"(n, *{tuple(example.shape[1:])}) to features (n, any). It raised: {error}"
        ) from error
    return nn.Sequential(network, nn.Flatten(), nn.Linear(width, size, dtype=torch.float32))


def _train(network: nn.Module, inputs: Tensor, targets: Tensor, weights: Tensor) -> None:
    """Minimise the weighted squared error by AdamW, stopping early on some of the rows."""

    def loss(rows: Tensor) -> Tensor:
        return weights[rows] @ (network(inputs[rows]) - targets[rows]).square().mean(1) / len(rows)

    validation, training = torch.randperm(len(inputs)).tensor_split(
        [math.ceil(_VALIDATION_SHARE * len(inputs))]
    )
    optimiser = torch.optim.AdamW(network.parameters(), lr=_LEARNING_RATE)
    least_loss = torch.inf
    best_state = copy.deepcopy(network.state_dict())
    waited = 0
    batches = max(1, len(training) // max(_BATCH, len(training) // _BATCHES_PER_EPOCH))
    for _ in range(_EPOCHS):
        network.train()
        for rows in training[torch.randperm(len(training))].tensor_split(batches):
            optimiser.zero_grad()
            loss(rows).backward()
            optimiser.step()
        network.eval()
        with torch.no_grad():
            value = float(loss(validation))
        waited += 1
        if value < least_loss:
            least_loss = value
            best_state = copy.deepcopy(network.state_dict())
            waited = 0
        elif waited == _PATIENCE:
            break
    network.load_state_dict(best_state)
