"""Whether the deep GP pays: its densities, its function draws, and BOLFI with it on TE1 to TE3.

Each repeat has data or an observation of its own. W1 is in the exact posterior's standard
deviations, after 200 simulations with one acquisition at a time. Ratios are of means over the same
observations, and the intervals resample those.
"""

from functools import cache

import numpy as np
import torch
from harness import Experiment, interval, parser, where
from peers import run_peer
from problems import BENCHMARKS
from scipy import special, stats

import lfi_torch as lfi
from lfi_torch.surrogates import DeepGP, ExactGP

# Repeats of BOLFI, of the other fits, and of ELFI; BOLFI's budget.
SIZES = {"quick": (2, 2, 1, 30), "default": (30, 5, 2, 200), "paper": (100, 50, 10, 200)}
TOYS = ["te1", "te2", "te3"]
SURROGATES = {"GP": ExactGP, "deep GP": DeepGP}
RULES = {"ExpIntVar": None, "LCB": lfi.acquisition.LCB}  # the first is the default of both


def crossing(t):
    return [special.expit(10 * (t - 0.5)), special.expit(10 * (0.5 - t))]


def apart(t):
    return [2 + np.sin(4 * t), t - 0.5, -2 - t**2]


# The branches' means, their log shares up to a constant, and the noise's standard deviation.
BRANCHED = {
    "two that cross (TE2)": (crossing, lambda t: [0 * t, 0 * t], 0.01),
    "two, shares vary": (crossing, lambda t: [3 * t - 1.5, 0 * t], 0.01),
    "three": (apart, lambda t: [0 * t] * 3, 0.05),
    "three, shares vary": (apart, lambda t: [3 * t - 1.5, 0 * t, 1.5 - 3 * t], 0.05),
}


def branches(name, seed):
    """A draw is between branches if it is over four standard deviations from each."""
    curves, logits, sd = BRANCHED[name]
    rng = np.random.default_rng(seed)
    t = rng.random((1200, 1))
    means, shares = np.hstack(curves(t)), special.softmax(np.hstack(logits(t)), 1)
    chosen = (shares.cumsum(1) < rng.random((len(t), 1))).sum(1)
    y = rng.normal(means[range(len(t)), chosen], sd)[:, None]
    model, new = DeepGP().fit(t[:200], y[:200]), torch.from_numpy(t[200:])
    gaps = model.sample(new, 20, torch.Generator().manual_seed(0)).numpy() - means[200:]
    between = (gaps.min(-1) < 0) & (gaps.max(-1) > 0) & (np.abs(gaps).min(-1) > 4 * sd)
    return {
        "between": between.mean(),
        "density": model.log_prob(torch.from_numpy(y[200:]), new).mean().item(),
        "truth": special.logsumexp(stats.norm.logpdf(y, means, sd), 1, shares)[200:].mean(),
    }


def depth(layers, seed):
    """A steep step on a gentle wave, from 120 points."""
    rng = np.random.default_rng(seed)
    t = rng.random((1120, 1))
    y = rng.normal(np.tanh(40 * (t - 0.5)) + 0.3 * np.sin(5 * t), 0.05)
    t, y = torch.from_numpy(t), torch.from_numpy(y)
    model = DeepGP(layers=layers).fit(t[:120], y[:120])
    return {"density": model.log_prob(y[120:], t[120:]).mean().item()}


def correlations(dimension, seed):
    """The errors in the correlations at 30 points: of the members, and of `posterior`'s draws."""
    rng = np.random.default_rng(seed)
    x = torch.from_numpy(rng.random((130, dimension)))
    y = (6 * x).sin().sum(1) + 0.1 * torch.from_numpy(rng.normal(size=130))

    def errors(model, draws):
        layer, z = model.network.stack[0], model.x_scaling(x[100:])
        features = layer.features(z)
        spread = features @ layer.root[0]
        covariance = layer.kernel(z).to_dense() - features @ features.T + spread @ spread.T
        exact = covariance / covariance.diag().outer(covariance.diag()).sqrt()
        return (draws.corrcoef() - exact)[~torch.eye(30, dtype=torch.bool)].abs()

    model = DeepGP().fit(x[:100], y[:100])
    members = errors(model, model.member_draws(x[100:]).mean(2)[..., 0])
    # A latent variable would add the simulator's own noise to these draws.
    model = DeepGP(latent=False).fit(x[:100], y[:100])
    torch.manual_seed(seed)
    draws = torch.cat([model.posterior(x[100:]).rsample([2000]) for _ in range(10)])
    joint = errors(model, draws[..., 0].T)
    return {
        "mean": members.mean().item(),
        "worst": members.max().item(),
        "joint": joint.max().item(),
    }


@cache
def exact_draws(name, case):
    return BENCHMARKS[name].exact_draws(BENCHMARKS[name].case(case)[1])[:, 0]


def bolfi(name, surrogate, rule, case, budget):
    benchmark = BENCHMARKS[name]
    problem = lfi.Problem(benchmark.prior, benchmark.simulate_one, benchmark.case(case)[1])
    method = lfi.BOLFI(surrogate=SURROGATES[surrogate], acquisition=RULES[rule])
    posterior = lfi.infer(problem, method, budget=budget, seed=case, progress=False)
    return {"draws": posterior.sample(4000, seed=0)[:, 0].tolist()}


def elfi(name, case, budget):
    try:
        draws, seconds = run_peer("elfi", name, BENCHMARKS[name].case(case)[1], case, budget=budget)
    except RuntimeError as error:  # its GP's fit sometimes overflows
        return {"seconds": None, "error": str(error).splitlines()[-1]}
    return {"draws": draws[:, 0].tolist(), "seconds": seconds}


def w1(row):
    exact = exact_draws(row["name"], row["case"])
    return stats.wasserstein_distance(exact, row["draws"]) / exact.std()


def ratio(top, bottom):
    return interval(np.column_stack([top, bottom]), lambda v: v[:, 0].mean() / v[:, 1].mean(), 2)


def column(rows, key, digits=2, factor=1, **wanted):
    return interval([factor * row[key] for row in where(rows, **wanted)], digits=digits)


def run_bolfi(experiment, rules, surrogates=SURROGATES):
    repeats, _, _, budget = SIZES[experiment.size]
    cases = [
        {"name": name, "surrogate": surrogate, "rule": rule, "case": case, "budget": budget}
        for rule in rules
        for case in range(repeats)
        for name in TOYS
        for surrogate in surrogates
    ]
    return experiment.run(bolfi, cases)


def accuracy(experiment):
    rows = run_bolfi(experiment, RULES)

    def scores(name, surrogate, rule):
        return [w1(row) for row in where(rows, name=name, surrogate=surrogate, rule=rule)]

    lines = [
        [f"{surrogate}, {rule}", *(interval(scores(name, surrogate, rule)) for name in TOYS)]
        for rule in RULES
        for surrogate in SURROGATES
    ]
    pairs = {f"deep GP / GP, {rule}": (("deep GP", rule), ("GP", rule)) for rule in RULES}
    pairs["ExpIntVar / LCB, deep GP"] = ("deep GP", "ExpIntVar"), ("deep GP", "LCB")
    for label, (top, bottom) in pairs.items():
        lines.append([label, *(ratio(scores(n, *top), scores(n, *bottom)) for n in TOYS)])
    experiment.table("accuracy", ["W1", *TOYS], lines)


def speed(experiment):
    """ELFI's draws are by importance sampling, which is quicker than its own sampler."""
    _, _, repeats, budget = SIZES[experiment.size]
    ours = run_bolfi(experiment, ["ExpIntVar"], ["deep GP"])
    cases = [{"name": n, "case": case, "budget": budget} for case in range(repeats) for n in TOYS]
    theirs, lines = experiment.run(elfi, cases), []
    for names in [[name] for name in TOYS] + [TOYS]:
        rows = [(a, b) for a, b in zip(theirs, ours) if a["name"] in names]
        pairs = np.array([(a["seconds"], b["cpu"]) for a, b in rows if a["seconds"]]).reshape(-1, 2)
        figures = [*pairs.mean(0), ratio(*pairs.T)] if len(pairs) else [""] * 3
        lines.append([", ".join(names), f"{len(pairs)} of {len(rows)}", *figures])
    header = ["", "runs that ELFI finished", "its CPU s", "the deep GP's", "times faster"]
    experiment.table("speed", header, lines)


def fits(experiment):
    seeds = range(SIZES[experiment.size][1])
    rows = experiment.run(branches, [{"name": n, "seed": s} for n in BRANCHED for s in seeds])
    lines = [
        [n, column(rows, "between", factor=100, name=n)]
        + [column(rows, key, name=n) for key in ("density", "truth")]
        for n in BRANCHED
    ]
    experiment.table("branches", ["branches", "% between", "log density", "the truth's"], lines)
    rows = experiment.run(depth, [{"layers": n, "seed": s} for n in (1, 2) for s in seeds])
    one, two = (np.array([row["density"] for row in where(rows, layers=n)]) for n in (1, 2))
    line = [interval(values, digits=2) for values in (one, two, two - one)]
    experiment.table("depth", ["one layer", "two layers", "gain"], [line])
    rows = experiment.run(
        correlations, [{"dimension": d, "seed": s} for d in (1, 5) for s in seeds]
    )
    keys = "mean", "worst", "joint"
    lines = [[d, *(column(rows, key, 3, dimension=d) for key in keys)] for d in (1, 5)]
    header = ["dimension", "members' mean error", "worst of 435 pairs", "worst in 20,000 draws"]
    experiment.table("correlations", header, lines)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (fits, accuracy, speed)}
    arguments = parser(__doc__)
    arguments.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    arguments = arguments.parse_args()
    for part in arguments.parts:
        parts[part](Experiment("deep-gp-toys", arguments))
