"""How often the check of the residuals objects: to the right noise, and to three wrong ones.

The model is a curve with five coefficients. Its posterior, with any parameter of the noise, is
sampled on the exact likelihood, so no emulator is fitted and thousands of data sets are cheap.
"""

import numpy as np
import pandas as pd
import torch
from harness import Experiment, parser, where
from scipy import stats

import lfi_torch as lfi
from lfi_torch._utils.randomness import normal, seeded, uniform
from lfi_torch.methods.emulated.result.residual_patterns import pattern_finding
from lfi_torch.noise import Binomial, BoxCox, LogNormal, NegativeBinomial, Normal, Poisson, StudentT
from lfi_torch.posterior.residuals import residual_series
from lfi_torch.problem.labels import Labels
from lfi_torch.problem.noise.binding import bound_noise

SIZES = {"quick": 4, "default": 200, "paper": 4000}
COEFFICIENTS = 5
PRIOR = lfi.Prior({"sd": stats.lognorm(0.7), "rho": stats.uniform(0, 1)})
CENSORED = Normal("sd", correlation=0.5, below=3)
# A name -> the true noise, the stated one, the number of points, and the output's typical size.
CASES = {
    "right: normal": (Normal(1), Normal(1), 150, 5),
    "right: fitted sd": (Normal("sd"), Normal("sd"), 150, 5),
    "right: fitted sd, 10 points": (Normal("sd"), Normal("sd"), 10, 5),
    "right: fitted sd, 25 points": (Normal("sd"), Normal("sd"), 25, 5),
    "right: fitted correlation": (*2 * [Normal("sd", correlation="rho")], 150, 5),
    "right: Box-Cox": (*2 * [BoxCox("sd", 0.5)], 150, 50),
    "right: censored": (*2 * [LogNormal(0.4, below=4)], 150, 5),
    "right: censored and correlated": (CENSORED, CENSORED, 150, 5),
    "right: Student": (*2 * [StudentT("sd", 3)], 150, 5),
    "right: sparse counts": (Poisson(), Poisson(), 150, 0.5),
    "right: negative binomial": (*2 * [NegativeBinomial(3)], 150, 10),
    "right: binomial": (*2 * [Binomial(5)], 150, 0.1),
    "correlation 0.5": (Normal(1, correlation=0.5), Normal(1), 150, 5),
    "correlation 0.5, fitted sd": (Normal("sd", correlation=0.5), Normal("sd"), 150, 5),
    "correlation 0.5, fitted sd, 50 points": (Normal("sd", correlation=0.5), Normal("sd"), 50, 5),
    "relative errors, fitted sd": (Normal(relative=0.2), Normal("sd"), 150, 5),
    "Student errors with 3 df, fitted sd": (StudentT(1, 3), Normal("sd"), 150, 5),
    "overdispersed counts": (NegativeBinomial(3), Poisson(), 150, 10),
}


def one_case(name, repeats):

    true, stated, points, size = CASES[name]
    generator, times = seeded(0), torch.linspace(0, 1, points, dtype=torch.float64)
    basis = (torch.pi * torch.arange(COEFFICIENTS)[:, None] * times).cos()
    labels = Labels.of(pd.Series(np.ones(points)), "observed")
    ones = torch.ones(1, points, dtype=torch.float64)
    true, stated = (bound_noise(n, PRIOR, (points,), labels, ones) for n in (true, stated))

    def unpacked(z):  # from standard normal scores to the output and the noise's parameters
        theta = torch.stack([(0.7 * z[:, 0]).exp(), torch.special.ndtr(z[:, 1])], 1)
        return size * (0.3 * z[:, 2:] @ basis).exp(), theta

    objections = []
    for number in range(repeats):
        z = normal(1, 2 + COEFFICIENTS, generator=generator)
        observed = true.sample(uniform(1, points, generator=generator), *unpacked(z))

        def log_posterior(z, observed=observed):
            return stated.log_prob(observed, *unpacked(z)) - 0.5 * z.square().sum(1)

        draw = unpacked(posterior_draw(log_posterior, z, generator))
        series = residual_series(stated, observed, *draw, (points,), labels, seed=number)
        objections.append(not pattern_finding(series).passed)
    return {"objections": float(np.mean(objections))}


def posterior_draw(log_posterior, start, generator, count=400):
    """By adaptive importance sampling from `start` (1, d), with widened normal proposals."""
    mean, root = start, 0.1 * torch.eye(start.shape[1], dtype=start.dtype)
    for _ in range(6):
        steps = normal(count, start.shape[1], generator=generator)
        z = mean + steps @ root.T
        log_weights = log_posterior(z).nan_to_num(-1e300) + 0.5 * steps.square().sum(1)
        weights = log_weights.softmax(0)
        tempered = weights
        while tempered.square().sum() > 10 / count:  # enough points to fit the next proposal
            log_weights = log_weights / 2
            tempered = log_weights.softmax(0)
        mean = (tempered @ z)[None]
        root = 1.15 * torch.linalg.cholesky(((z - mean).T * tempered) @ (z - mean))
    return z[torch.multinomial(weights, 1, generator=generator)]


if __name__ == "__main__":
    experiment = Experiment("residual_checks", parser(__doc__).parse_args())
    repeats = SIZES[experiment.size]
    rows = experiment.run(one_case, [{"name": name, "repeats": repeats} for name in CASES])
    lines = [[name, repeats, f"{where(rows, name=name)[0]['objections']:.1%}"] for name in CASES]
    experiment.table("table", ["errors", "data sets", "objections"], lines)
