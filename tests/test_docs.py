"""The README's and the manual's examples run as written."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

import lfi_torch as lfi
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
# By importance sampling on the true likelihood.
OUTBREAK_EVIDENCES = {"sir": -66.40, "confinement": -68.72}


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page, "python")], ids=lambda page: page.name
)
def test_python_examples(page, capsys):
    names = {"__name__": "example"}
    exec(compile("\n".join(examples(page, "python")), page.name, "exec"), names)
    assert capsys.readouterr().out
    if page.name == "lynx-hare.md":
        exact, draws = np.array(LYNX_HARE), names["posterior"].reference_draws.numpy()
        assert (np.abs(np.array([draws.mean(0), draws.std(0)]) - exact) < 0.1 * exact[1]).all()
        assert names["posterior"].check().passed
    if page.name == "influenza.md":
        for draws in (names[fit].reference_draws.numpy() for fit in ("posterior", "more")):
            assert (np.abs(draws.mean(0) - INFLUENZA[0]) < [0.1, 0.012]).all()  # 1.98 would fail
            assert draws[:, 0].std() == pytest.approx(INFLUENZA[1][0], rel=0.25)
        assert names["more"].check()["observation"].passed is False
    if page.name == "comparing-models.md":
        assert names["table"].log_evidences == pytest.approx(OUTBREAK_EVIDENCES, abs=0.15)


def test_links_lead_somewhere():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\(([\w/.-]+\.md)(?:#([\w-]+))?\)", page.read_text()):
            text = (page.parent / file).read_text().lower()
            assert not anchor or f"#-{anchor}\n" in text.replace(",", "").replace(" ", "-")


def test_every_figure_is_shown_and_exists():
    shown = {name for page in PAGES for name in re.findall(r"figures/(\S+)\)", page.read_text())}
    assert shown == {path.name for path in ROOT.glob("docs/figures/*")}


def test_the_table_of_capabilities_is_current():
    script, page = runpy.run_path(ROOT / "scripts" / "refresh_manual.py"), ROOT / "docs/choosing.md"
    assert "`BOLFI` | no" in page.read_text() == script["with_capabilities"](page.read_text())


def test_the_config_examples(capsys):
    job, method = examples(ROOT / "docs" / "command-line.md", "yaml")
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


@pytest.mark.parametrize("name", ["influenza", "lynx_hare"])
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
