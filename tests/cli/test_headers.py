"""The observed table's header is matched to the names that a simulator or a matrix has."""

from pathlib import Path

import pytest

from lfi_torch.cli.config import config_parser, parse_config
from lfi_torch.cli.problems import build_problem
from lfi_torch.problem.printed import read_output


@pytest.fixture
def problem(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("seen.csv").write_text("Deaths,Cases\n2,8\n")
    Path("errors.csv").write_text("cases,deaths\n1,0\n0,25\n")
    Path("job.yaml").write_text(
        "prior: {a: 'uniform(low=0, high=1)'}\nobserved: seen.csv\n"
        "noise: Normal(covariance='errors.csv')\n"
    )
    return build_problem(parse_config(config_parser("run", ""), ["job.yaml"]), simulator=False)


def test_outputs_and_covariances_follow_the_header(problem):
    assert problem.noise.covariance.diag().tolist() == [25, 1]
    assert problem.summariser({"cases": 7, "deaths": 3}).tolist() == [3, 7]
    assert problem.summariser(read_output("cases,deaths\n7,3\n")).tolist() == [3, 7]
    assert problem.summariser(read_output("y1,y2\n7,3\n")).tolist() == [7, 3]
    with pytest.raises(ValueError, match=r"lacks \['Deaths'\] and has \['dead'\]"):
        problem.summariser(read_output("cases,dead\n7,3\n"))
