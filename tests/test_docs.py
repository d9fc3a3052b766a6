"""The README's and the manual's examples run as written."""

import re
import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats
from support import wasserstein

import lfi_torch as lfi
from lfi_torch._utils.randomness import seeded
from lfi_torch.cli.config import build_method, config_parser, parse_config
from lfi_torch.cli.main import main

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# The means and sds of the exact posterior, by SMC on the true likelihood.
LYNX_HARE = [
    [0.5457, 0.02764, 0.8022, 0.02417, 34.02, 5.92, 0.2487, 0.2517],
    [0.0624, 0.00411, 0.0898, 0.00357, 2.95, 0.535, 0.0441, 0.043],
]
# By the particle filter in experiments/applications.py.
INFLUENZA = [[1.85, 0.484], [0.11, 0.019]]
# By MCMC on the true model.
THEOPHYLLINE = [
    [1.532, 0.7327, 0.04051, 0.3016, 0.4598, 0.1505, 0.333, 0.1235],
    [0.316, 0.176, 0.00378, 0.0756, 0.0248, 0.0504, 0.0932, 0.0212],
]
# By importance sampling on the true likelihood.
OUTBREAK_EVIDENCES = {"sir": -66.40, "confinement": -68.72}


def near_exact(log_likelihood, bound, name="posterior"):
    """A check that a page's posterior is within `bound` sds of the one from its true likelihood."""

    def check(names):
        theta = names["problem"].prior.design(2**16, seeded(0)).numpy()
        values = log_likelihood(*theta.T[..., None]).sum(1)
        weights = np.exp(values - values.max())
        rows = np.random.default_rng(0).choice(len(theta), 4000, p=weights / weights.sum())
        assert wasserstein(theta[rows], names[name].sample(2000, seed=0)) < bound

    return check


def normal(observed, mean, sd):
    return lambda *theta: stats.norm.logpdf(observed, mean(*theta), sd)


def both(*theta):
    return np.hstack(theta)


def decay(amount, rate):
    return amount * np.exp(-rate * np.array([1, 2, 4, 8]))


def lynx_hare(names):
    exact, draws = np.array(LYNX_HARE), names["posterior"].reference_draws.numpy()
    assert (np.abs(np.array([draws.mean(0), draws.std(0)]) - exact) < 0.25 * exact[1]).all()


def influenza(names):
    """The prior's sds are 9 and 14 times the exact posterior's."""
    exact = np.array(INFLUENZA)
    for draws in (names[fit].reference_draws.numpy() for fit in ("posterior", "more")):
        assert (np.abs(draws.mean(0) - exact[0]) < 2 * exact[1]).all()
        assert (np.abs(np.log(draws.std(0) / exact[1])) < np.log(2)).all()


def theophylline(names):
    posterior, exact = names["posterior"], np.array(THEOPHYLLINE)
    draws = posterior.reference_draws[:, :8].numpy()
    assert (np.abs(np.array([draws.mean(0), draws.std(0)]) - exact) < 0.25 * exact[1]).all()


def studies(names):
    data = [names["observed"][name].observed for name in ("low", "high")]

    def log_likelihood(rate, sigma):
        terms = (
            stats.norm.logpdf(
                np.log(y["level"]), np.log(dose) - rate * y["level"].index.values, sigma
            )
            for y, dose in zip(data, (1, 4))
        )
        return np.hstack(list(terms))

    near_exact(log_likelihood, 0.15)(names)


def comparing_models(names):
    assert names["table"].log_evidences == pytest.approx(OUTBREAK_EVIDENCES, abs=0.25)


def avo(names):
    assert float(names["result"].map()) == pytest.approx(7, abs=0.5)


def methods(names):
    assert names["method"].surrogate().inference.steps == 20_000


def neural(names):
    plain = stats.norm(names["y"].mean(), names["y"].std()).logpdf(names["y"]).mean()
    assert names["surrogate"].log_prob(names["y"], names["x"]).mean() > plain + 0.3


def extending(names):
    near_exact(lambda mean: stats.gamma.logpdf([2.4, 1.7], 25, scale=mean / 25), 0.1, "fit")(names)
    near_exact(lambda mean: stats.gamma.logpdf([2.4, 1.7], 25, scale=mean / 25), 0.2, "other")(
        names
    )
    acquired = names["designed"].simulations.theta[11:]
    assert (acquired - 2).abs().median() < 0.5  # under the prior it would be 1


WAITS = np.random.default_rng(1).gamma(2.0, 3.0, size=100)
# What must be true of the names that each page's examples leave behind.
CHECKS = {
    "README.md": near_exact(
        lambda g, c: stats.poisson.logpmf([52, 190, 310], c / (1 + 20 * 2 ** (-g * [2, 5, 10]))),
        0.8,
    ),
    "abc.md": near_exact(normal([0.5, -0.3], both, np.sqrt([0.09, 0.14])), 0.25),
    "after-the-posterior.md": near_exact(
        normal([3.6, 2.5, 0.4], lambda *theta: decay(*theta)[:, [0, 1, 3]], 0.15), 0.15
    ),
    "avo.md": avo,
    "bolfi.md": near_exact(lambda rate: stats.poisson.logpmf([12], 10 * rate), 1.0),
    "checks.md": near_exact(normal([1.2, 0.4, 1.9], both, 1), 1.0),
    "comparing-models.md": comparing_models,
    "concepts.md": near_exact(normal(0.6, np.sin, 0.05), 0.4),
    "default-method.md": near_exact(
        lambda k, scale: stats.gamma.logpdf(WAITS, k, scale=scale), 0.8
    ),
    "extending.md": extending,
    "history-matching.md": near_exact(normal([0.5, -0.3], both, 0.1), 0.5),
    "index.md": near_exact(
        normal(np.log([41, 29.5, 10.2]), lambda d, h: np.log(d * 0.5 ** ([1, 4, 12] / h)), 0.1), 0.8
    ),
    "influenza.md": influenza,
    "long-runs.md": near_exact(normal(0.5, both, 0.2), 0.8, "stored"),
    "lynx-hare.md": lynx_hare,
    "measurement-error.md": near_exact(normal([3.5, 2.7, 1.2, 0.45], decay, 0.3), 0.15, "wider"),
    "methods.md": methods,
    "neural.md": neural,
    "problems.md": near_exact(normal([0.2, 0.7], both, 0.1), 0.8),
    "romc.md": near_exact(normal([1.0, 0.5], lambda *theta: both(*theta) ** 2, 0.1), 0.5),
    "studies.md": studies,
    "theophylline.md": theophylline,
    "switching.md": near_exact(normal([0.5, -0.3], both, 0.2), 0.8),
}


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "docs" / "theophylline.csv", tmp_path)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page, "python")], ids=lambda page: page.name
)
def test_python_examples(page, capsys):
    names = {"__name__": "example"}
    with torch.random.fork_rng():
        torch.manual_seed(0)  # for the examples that draw from torch's global generator
        exec(compile("\n".join(examples(page, "python")), page.name, "exec"), names)
    assert capsys.readouterr().out
    CHECKS[page.name](names)


def test_links_lead_somewhere():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\(([\w/.-]+\.md)(?:#([\w-]+))?\)", page.read_text()):
            text = (page.parent / file).read_text().lower()
            assert not anchor or f"#-{anchor}\n" in re.sub("[,?]", "", text).replace(" ", "-")


def test_every_figure_is_shown_and_exists():
    shown = {name for page in PAGES for name in re.findall(r"figures/(\S+)\)", page.read_text())}
    assert shown == {path.name for path in ROOT.glob("docs/figures/*")}


def test_the_table_of_capabilities_is_current():
    script, page = runpy.run_path(ROOT / "scripts" / "refresh_manual.py"), ROOT / "docs/choosing.md"
    assert "`BOLFI` | no" in page.read_text() == script["with_capabilities"](page.read_text())


def test_the_config_examples(capsys):
    job, method, *_ = examples(ROOT / "docs" / "command-line.md", "yaml")
    Path("model").write_text(
        f"#!{sys.executable} -S\nimport random, sys\n"
        "growth, capacity, seed = map(float, sys.argv[2::2])\n"
        "random.seed(seed)\nprint(random.gauss(growth, 0.05), capacity * random.gauss(1, 0.05))\n"
    )
    Path("model").chmod(0o755)
    Path("counts.csv").write_text("0.9\n300\n")
    Path("job.yaml").write_text(job)
    assert main(["run", "job.yaml"]) == 0, capsys.readouterr().err
    assert lfi.load("job-run").map().tolist() == pytest.approx([0.9, 300], rel=0.06)
    Path("job.yaml").write_text(job + method)
    assert build_method(
        parse_config(config_parser("run", ""), ["job.yaml"]).method
    ).surrogate.keywords == {"layers": 2}
    with pytest.raises(SystemExit):
        main(["run", "job.yaml", "--method.help", "BOLFI"])
    assert "threshold" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["influenza", "lynx_hare", "theophylline"])
def test_a_demo_draws_its_figure(name, monkeypatch, capsys):
    """At a small budget, since the tutorials' own tests cover the accuracy."""
    infer = lfi.infer
    monkeypatch.setattr(
        lfi,
        "infer",
        lambda problem, budget, seed: infer(problem, budget=20, seed=seed),
        raising=False,
    )
    runpy.run_path(ROOT / "scripts" / f"{name}.py", run_name="__main__")
    assert Path(f"output/{name}.png").stat().st_size > 10_000
    if name == "influenza":
        assert "R0 = " in capsys.readouterr().out
