"""Studies of several experiments, each with a likelihood to score against.

A model takes a dict of parameters, each a tensor (..., 1), and its inputs, and gives a dict of
outputs (..., times). The likelihoods are written here with torch's distributions, and use nothing
from lfi_torch.noise.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch import distributions as laws

import lfi_torch as lfi

THEOPHYLLINE = Path(__file__).parent.parent / "docs" / "theophylline.csv"


@dataclass(frozen=True)
class Study:
    shared: dict  # name -> (median, sigma) of a log-normal prior
    model: Callable
    inputs: dict  # name -> a value for each experiment
    seen: dict  # an output's name -> its times (experiments, t), with NaN where there is none
    law: Callable  # (output's name, its values, parameters) -> the distribution of the data
    noise: object
    varying: dict = field(default_factory=dict)  # name -> (median, sigma, the spread's scale)
    budget: int = 200
    data: dict | None = None  # real values, shaped like `seen`

    @property
    def count(self):
        return len(next(iter(self.seen.values())))

    @property
    def names(self):
        """Those of `logs`: the shared parameters, the medians, the spreads, and the subjects'."""
        each = [f"{name}[{e}]" for name in self.varying for e in range(self.count)]
        return [*self.shared, *self.varying, *(f"{name}.spread" for name in self.varying), *each]

    def parts(self, logs):
        """The logarithms (..., D), as those four groups."""
        sizes = len(self.shared), len(self.varying), len(self.varying)
        *groups, each = logs.split([*sizes, logs.shape[-1] - sum(sizes)], -1)
        return *groups, each.unflatten(-1, (len(self.varying), self.count))

    def log_prior(self, logs):
        shared, medians, spreads, each = self.parts(logs)
        priors = torch.tensor([p[:2] for p in (self.shared | self.varying).values()]).double()
        first = laws.Normal(priors[:, 0].log(), priors[:, 1])
        scales = logs.new_tensor([p[2] for p in self.varying.values()])
        total = first.log_prob(torch.cat([shared, medians], -1)).sum(-1)
        total = total + (spreads - 0.5 * (spreads.exp() / scales) ** 2).sum(-1)
        population = laws.Normal(medians[..., None], spreads.exp()[..., None], False)
        return total + population.log_prob(each).sum((-1, -2))

    def distributions(self, logs):
        """Each output's distribution (..., experiments, t)."""
        shared, _, _, each = self.parts(logs.exp())
        theta = dict(zip(self.shared, shared[..., None, None].unbind(-3)))
        theta |= dict(zip(self.varying, each[..., None].unbind(-3)))
        inputs = {k: logs.new_tensor(v)[:, None] for k, v in self.inputs.items()}
        found = {}
        for key, times in self.seen.items():
            at = logs.new_tensor(np.nan_to_num(times, nan=np.nanmax(times)))
            found[key] = self.law(key, self.model(theta, at, **inputs)[key], theta)
        return found

    def log_likelihood(self, logs, data):
        total = 0
        for key, law in self.distributions(logs).items():
            seen = torch.from_numpy(~np.isnan(self.seen[key]))
            total = total + law.log_prob(data[key]).where(seen, 0).sum((-1, -2))
        return total

    def observation(self, case):
        """Data (experiments, t) by output, and the logarithms of the parameters behind them."""
        torch.manual_seed(case)
        priors = torch.tensor([p[:2] for p in (self.shared | self.varying).values()]).double()
        first = priors[:, 0].log() + priors[:, 1] * torch.randn(len(priors))
        scales = torch.tensor([p[2] for p in self.varying.values()]).double()
        spreads = scales * (0.4 + 0.8 * torch.rand(len(scales)))
        effects = spreads[:, None] * torch.randn(len(scales), self.count)
        each = first[len(self.shared) :, None] + effects
        logs = torch.cat([first, spreads.log(), each.flatten()])
        if self.data is not None:
            return {key: torch.from_numpy(values) for key, values in self.data.items()}, logs
        return {key: law.sample() for key, law in self.distributions(logs).items()}, logs

    def problem(self, data):
        prior = {name: stats.lognorm(s, scale=m) for name, (m, s) in self.shared.items()}
        for name, (median, sigma, scale) in self.varying.items():
            spread = stats.halfnorm(0, scale)
            prior[name] = lfi.Varying(stats.lognorm(sigma, scale=median), spread=spread, log=True)
        times = np.unique(np.concatenate([t[~np.isnan(t)] for t in self.seen.values()]))

        def simulate(values, rng, **inputs):
            theta = dict(zip(prior, torch.from_numpy(values)[:, None]))
            outputs = self.model(theta, torch.from_numpy(times), **inputs)
            if self.noise is None:  # a sample, of which the times only number the draws
                [(key, output)] = outputs.items()
                torch.manual_seed(int(rng.integers(2**31)))
                return self.law(key, output, theta).sample().numpy()
            return pd.DataFrame({key: output.numpy() for key, output in outputs.items()}, times)

        experiments = {}
        for e in range(self.count):
            own = {key: pd.Series(data[key][e].numpy(), t[e]) for key, t in self.seen.items()}
            own = {key: series[series.index.notna()] for key, series in own.items()}
            observed = own if self.noise else next(iter(own.values())).to_numpy()
            inputs = {key: float(values[e]) for key, values in self.inputs.items()}
            experiments[str(e)] = lfi.Experiment(observed, inputs=inputs)
        return lfi.Problem(prior, simulate, experiments, noise=self.noise)


class _Floored:
    """Log-normal values, of which those below a `limit` are written as the limit."""

    def __init__(self, median, sigma, limit):
        self.law, self.limit = laws.LogNormal(median.log(), sigma, False), limit

    def sample(self):
        return self.law.sample().clamp_min(self.limit)

    def log_prob(self, y):
        below = torch.special.log_ndtr((y.log() - self.law.loc) / self.law.scale)
        return below.where(y <= self.limit, self.law.log_prob(y))


class _RootAutoregression:
    """Errors of 2 √y with this `sd`, whose correlation is `memory` to the power of the lag."""

    def __init__(self, output, sd, memory, times):
        self.mean, self.sd, self.times = 2 * output.sqrt(), sd, torch.from_numpy(times)
        self.memory = memory

    def sample(self):
        lags = (self.times[:, None] - self.times).abs()
        errors = torch.linalg.cholesky(self.memory[0] ** lags) @ torch.randn(len(lags)).double()
        return ((self.mean + self.sd * errors) / 2) ** 2

    def log_prob(self, y):
        z = (2 * y.sqrt() - self.mean) / self.sd
        kept = torch.nn.functional.pad(self.memory ** self.times.diff(), (1, 0))
        law = laws.Normal(kept * z.roll(1, -1), (1 - kept**2).sqrt(), False)
        return law.log_prob(z) - self.sd.log()


_RAIN = torch.from_numpy(np.random.default_rng(5).gamma(0.25, 14, 400))
_GAUGED = np.r_[40:180, 205:400].astype(float)


def _river(theta, times):
    """A soil whose runoff grows with its wetness, and that feeds a quick and a slow reservoir."""
    soil, quick, slow, flows = theta["depth"] / 2, 0.0, 1 / theta["slow"], []
    for rain in _RAIN:
        runoff = rain * (soil / theta["depth"]).clamp(max=1) ** theta["exponent"]
        soil = (soil + rain - runoff) * (-2.5 / theta["depth"]).exp()
        share = theta["split"] / (1 + theta["split"])
        quick = quick * (-theta["quick"]).exp() + share * runoff
        slow = slow * (-theta["slow"]).exp() + (1 - share) * runoff
        flows.append(0.3 + theta["quick"] * quick + theta["slow"] * slow)
    return {"flow": torch.cat(flows, -1)[..., times.long().flatten()]}


def _bacteria(theta, times, antibiotic):
    """Logistic growth that a drug slows, and a drug that the cells break down."""
    inhibition = antibiotic / (theta["half"] + antibiotic)
    rate = theta["rate"] * (1 - 0.8 * inhibition)
    growth = (rate * times).exp()
    cells = theta["capacity"] / (1 + (theta["capacity"] / 10 - 1) / growth)
    exposure = theta["capacity"] / rate * (1 + 10 * (growth - 1) / theta["capacity"]).log()
    stained = torch.sigmoid(theta["damage"] * inhibition * times / 10 - 2.5)
    left = 0.05 + (1 + antibiotic) * (-theta["uptake"] * exposure).exp()
    return {"cells": cells, "stained": stained, "left": left}


def _bacteria_law(key, output, theta):
    if key == "left":
        return _Floored(output, theta["sigma"], 0.3)
    if key == "stained":
        return laws.Binomial(150, output, validate_args=False)
    return laws.NegativeBinomial(40, logits=(output / 40).log(), validate_args=False)


def _oral_dose(theta, times, Dose):
    uptake, decay = theta["absorption"], theta["clearance"] / theta["volume"]
    curve = ((-decay * times).exp() - (-uptake * times).exp()) * uptake / (uptake - decay)
    return {"conc": Dose / theta["volume"] * curve}


def _oral_study(doses, times, **options):
    varying = {"absorption": (1.5, 0.5, 0.7), "clearance": (0.05, 0.5, 0.4)}
    return Study(
        {"sd": (0.5, 0.7), "relative": (0.1, 0.7)},
        _oral_dose,
        {"Dose": doses},
        {"conc": times},
        lambda _, y, theta: laws.Normal(y, theta["sd"].hypot(theta["relative"] * y), False),
        lfi.noise.Normal("sd", relative="relative"),
        varying | {"volume": (0.5, 0.5, 0.4)},
        **options,
    )


def _times(*rows):
    width = max(map(len, rows))
    return np.array([[*row, *[np.nan] * (width - len(row))] for row in rows], float)


def _orchard(theta, times):
    return {"girth": theta["size"] * torch.sigmoid((times - theta["middle"]) / theta["pace"])}


def _reaction(theta, times, difficulty):
    """The median time of each trial. Practice makes no difference."""
    return {"time": theta["speed"] * (theta["effort"] * difficulty).exp() + 0 * times}


_table = pd.read_csv(THEOPHYLLINE)
_real = {key: _table[key].to_numpy(float, copy=True).reshape(12, 11) for key in _table}
_rng = np.random.default_rng(2)
_visits = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
STUDIES = {
    "river": Study(
        {"depth": (200, 0.4), "exponent": (2, 0.4), "split": (1, 0.5), "quick": (0.5, 0.3)}
        | {"slow": (0.04, 0.4), "sd": (0.2, 0.3), "memory": (0.6, 0.1)},
        _river,
        {},
        {"flow": _GAUGED[None]},
        lambda _, y, theta: _RootAutoregression(y, theta["sd"], theta["memory"], _GAUGED),
        lfi.noise.BoxCox("sd", 0.5, correlation="memory"),
    ),
    "bacteria": Study(
        {"rate": (0.4, 0.25), "capacity": (900, 0.4), "half": (3, 0.7), "damage": (1.5, 0.5)}
        | {"uptake": (2e-4, 0.5), "sigma": (0.15, 0.3)},
        _bacteria,
        {"antibiotic": [0, 2, 10]},
        {
            "cells": _times(range(2, 25, 2), range(3, 25, 3), range(4, 25, 4)),
            "stained": _times([], [8, 16, 24], [4, 8, 16, 24]),
            "left": _times(range(4, 25, 4), range(4, 25, 4), []),
        },
        _bacteria_law,
        {
            "cells": lfi.noise.NegativeBinomial(40),
            "stained": lfi.noise.Binomial(150),
            "left": lfi.noise.LogNormal("sigma", below=0.3),
        },
    ),
    "theophylline": _oral_study(
        _real["Dose"][:, 0], _real["Time"], data={"conc": _real["conc"]}, budget=100
    ),
    "200 subjects": _oral_study(
        _rng.uniform(3, 6, 200), (_visits * _rng.uniform(0.9, 1.1, (200, 10))).round(2)
    ),
    "orchard": Study(
        {"middle": (700, 0.5), "pace": (300, 0.5), "sd": (8, 0.7)},
        _orchard,
        {},
        {"girth": _times(*[range(120, 1600, 240)] * 7, [840])},
        lambda _, y, theta: laws.Normal(y, theta["sd"], False),
        lfi.noise.Normal("sd"),
        {"size": (180, 0.5, 0.4)},
        budget=100,
    ),
    "participants": Study(
        {"effort": (0.3, 0.5)},
        _reaction,
        {"difficulty": np.linspace(0, 2, 10)},
        {"time": _times(*[range(100)] * 10)},
        lambda _, y, theta: laws.Gamma(theta["shape"], theta["shape"] / y, False),
        None,
        {"speed": (0.5, 0.4, 0.3), "shape": (6, 0.5, 0.4)},
        budget=300,
    ),
}
