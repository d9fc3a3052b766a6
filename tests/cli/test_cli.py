import csv
import io
import shutil
import statistics
import subprocess
import sys

import pytest

import lfi_torch as lfi
from lfi_torch.cli.config import build_method, config_parser, parse_config
from lfi_torch.cli.main import main

CONFIG = """
prior:
  a: uniform(low=0.1, high=0.9)
  b: beta(4, 3)
command: ./model {seed} {a} {b}
observed: seen.csv
budget: 24
seed: 1
progress: false
"""


@pytest.fixture
def config(tmp_path, program):
    shutil.copy(program, tmp_path)
    (tmp_path / "seen.csv").write_text("Seen in March\ny1;y2\n0,3;0,6\n", encoding="utf-16")
    (tmp_path / "job.yaml").write_text(CONFIG)
    return tmp_path / "job.yaml"


@pytest.mark.slow
@pytest.mark.own_seed
def test_run_then_report(config, command):
    printed, directory = command("run", config), config.with_name("job-run")
    assert lfi.load(directory).map().tolist() == pytest.approx([0.3, 0.6], abs=0.12)
    assert command("summary", directory) == command("summary", config) == printed
    assert "different run" in command("summary", config, "--observed=[0.1, 0.1]", status=1)
    assert "finished: 24\n" in command("status", config)
    command("run", config, "--budget", 26)
    assert "26 simulations" in command("summary", config)
    assert "budget: 26\ngiven: 0\nfinished: 26\n" in command("status", directory)
    command("plot", directory, "-o", config.with_name("p.png"))
    assert config.with_name("p.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_ask_and_tell_need_no_simulator(config, command):
    config.with_name("model").unlink()
    rows = list(csv.DictReader(io.StringIO(command("ask", config, "-n", 30))))
    assert [row["id"] for row in rows] == [str(i) for i in range(24)]
    lines = [f"{row['b']};{row['id']};{row['a']}".replace(".", ",") for row in rows[:1:-1]]
    results = config.with_name("results.csv")
    results.write_text("\n".join(["Y2;ID;Y1", *lines, ";1;"]), encoding="utf-8-sig")
    assert command("tell", config, results) == "Recorded 23; 1 still pending.\n"
    assert "already told" in command("tell", config, results, status=1)
    assert command("ask", config, "--pending").splitlines()[1].startswith(f"0,{rows[0]['seed']},")
    assert "23 simulations, 1 failed" in command("summary", config)
    assert lfi.load(config.with_name("job-run")).map().tolist() == pytest.approx(
        [0.3, 0.6], abs=0.12
    )


@pytest.mark.slow
def test_a_python_simulator_and_old_simulations(config, command):
    config.with_name("my_model.py").write_text("def simulate(theta, rng):\n    return theta\n")
    config.with_name("old.csv").write_text("B,A,y1,y2\n0.5,0.2,0.2,0.5\n")
    text = CONFIG.replace("command: ./model {seed} {a} {b}", "simulator: my_model:simulate")
    config.write_text(text + "simulations: old.csv\n")
    assert "11 simulations" in command("run", config, "--budget=10")
    assert lfi.load(config.with_name("job-run")).simulations.theta[0].tolist() == [0.2, 0.5]


TORCH_MODEL = """
import torch
import lfi_torch as lfi

simulate = lfi.simulators.Reparameterized(
    lambda theta, u: theta + 0.1 * u, lambda n, generator: torch.randn(n, 2, generator=generator)
)

def summary(data):
    return torch.exp(data)
"""


@pytest.mark.own_seed
def test_a_summary_in_torch_gets_tensors_where_nothing_is_simulated(config, command):
    config.with_name("torch_model.py").write_text(TORCH_MODEL)
    parts = "simulator: torch_model:simulate\nsummary: torch_model:summary\nmethod: RejectionABC"
    config.write_text(CONFIG.replace("command: ./model {seed} {a} {b}", parts))
    printed = command("run", config, "--budget=2000")
    assert command("summary", config) == printed
    old = config.with_name("job-run")
    flags = "--budget=0", f"--simulations={old}", f"--directory={old}-again"
    assert "2000 simulations" in command("run", config, *flags)


def test_asking_needs_no_python_simulator(config, command):
    parts = "simulator: elsewhere:simulate\nsummary: numpy:exp"
    config.write_text(CONFIG.replace("command: ./model {seed} {a} {b}", parts))
    assert len(command("ask", config, "-n", 2).splitlines()) == 3


OWN_METHOD = """
from dataclasses import dataclass
import lfi_torch as lfi

@dataclass(frozen=True)
class Step:
    size: float = 1.0

@dataclass(frozen=True, kw_only=True)
class Walk(lfi.RejectionABC):
    first: Step = Step()
    last: Step | None = None
"""


def test_an_option_may_be_a_plain_dataclass(config):
    config.with_name("own_method.py").write_text(OWN_METHOD)
    parser = config_parser("run", "")
    parse_config(parser, [str(config)])
    flags = "--method=own_method.Walk", "--method.last.size=3"
    method = build_method(parse_config(parser, [str(config), *flags]).method)
    assert (method.first.size, method.last.size) == (1, 3)


def test_a_methods_options_are_keys_and_flags(config):
    config.write_text(CONFIG + "method:\n  class_path: BOLFI\n  init_args:\n    initial: 9\n")
    flags = [
        "--method.surrogate=DeepGP",
        "--method.surrogate.layers=3",
        "--method.surrogate.inference=SGHMC",
        "--method.surrogate.inference.chains=2",
        "--method.acquisition.delta=0.5",
    ]
    method = build_method(parse_config(config_parser("run", ""), [str(config), *flags]).method)
    assert method.initial == 9 and method.acquisition.keywords == {"delta": 0.5}
    assert method.surrogate.func is lfi.surrogates.DeepGP
    assert method.surrogate.keywords == {"layers": 3, "inference": lfi.surrogates.SGHMC(chains=2)}


def test_a_rules_options_are_lcbs_unless_it_is_named(config):
    def rule(text):
        method = f"method: {{class_path: BOLFI, init_args: {{acquisition: {text}}}}}"
        config.write_text(CONFIG + method)
        return build_method(
            parse_config(config_parser("run", ""), [str(config)]).method
        ).acquisition

    assert rule("{init_args: {delta: 0.5}}").func is lfi.acquisition.LCB
    assert rule("{class_path: ExpIntVar, init_args: {power: 1}}").keywords == {"power": 1}
    with pytest.raises(ValueError, match="class_path"):
        rule("{init_args: {power: 1}}")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("budget: 24", "budgte: 24", "budgte"),
        ("budget: 24", "", "no budget"),
        ("budget: 24", "budget: many", "budget"),
        ("seen.csv", "absent.csv", "absent.csv"),
        ("beta(4, 3)", "uniform(1, 3)", "width"),
        ("beta(4, 3)", "__import__('os').getcwd()", "prior of b"),
        ("beta(4, 3)", "normal(0, 1)", "no distribution normal"),
        ("./model", "./absent", "not found"),
        ("prior:", "prior: [", "job.yaml"),
    ],
)
def test_errors_are_one_message(old, new, message, config, command):
    config.write_text(CONFIG.replace(old, new))
    error = command("run", config, status=1)
    assert error.startswith("lfi: error:") and message in error and error.count("\n") == 1


def test_help_and_status_do_not_import_torch(config, command):
    command("ask", config)
    check = (
        "import sys, atexit; from lfi_torch.cli.main import main;"
        "atexit.register(lambda: print('torch' in sys.modules)); sys.exit(main())"
    )
    for words in (["--help"], ["run", "--help"], ["status", config]):
        printed = subprocess.check_output([sys.executable, "-c", check, *words], text=True)
        assert printed.endswith("\nFalse\n")


@pytest.mark.parametrize(
    ("table", "options"),
    [
        ("level;Error\n3,5;0,1\nNA;\n1,2;0,2\n", "noise: Normal(sd=error)"),
        ("day,err,level\n1,0.1,3.5\n2,0.3,\n4,0.2,1.2\n", "noise: normal(err)\ncolumns: [level]"),
    ],
)
@pytest.mark.own_seed
def test_noise_takes_its_sizes_from_a_column(tmp_path, command, table, options):
    (tmp_path / "seen.csv").write_text(table)
    (tmp_path / "three_levels.py").write_text("def run(theta, rng):\n    return theta[[0, 0, 1]]\n")
    config = tmp_path / "job.yaml"
    config.write_text(
        "prior: {a: 'uniform(0, 5)', b: 'uniform(0, 5)'}\nsimulator: three_levels:run\n"
        f"observed: seen.csv\nbudget: 16\nseed: 0\nprogress: false\n{options}\n"
    )
    assert "line 3" in command("run", config, status=1)
    config.write_text(config.read_text() + "skip_missing: true\n")
    command("run", config)
    draws = lfi.load(tmp_path / "job-run").reference_draws
    assert draws.mean(0).tolist() == pytest.approx([3.5, 1.2], abs=0.02)
    assert draws.std(0).tolist() == pytest.approx([0.1, 0.2], rel=0.06)
    command("plot", config, "--outputs", "-o", tmp_path / "fit.png")
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert "must be columns" in command("run", config, "--noise=Normal(sigma)", status=1)
    assert "the families are" in command("run", config, "--noise=Gauss(1)", status=1)


def test_fixed_values_arrays_and_names_that_yaml_would_change(tmp_path, command):
    prior = "on: norm(0, 1)\n  k: 4.5\n  1e3: expon(scale=2)\n  no: 1e3\n  w: norm([0, 9], 1)"
    (tmp_path / "job.yaml").write_text(f"prior:\n  {prior}\nobserved: 1\nbudget: 12\n")
    rows = list(csv.DictReader(io.StringIO(command("ask", tmp_path / "job.yaml", "-n", 12))))
    assert list(rows[0]) == ["id", "seed", "on", "k", "1e3", "no", "w[0]", "w[1]"]
    assert {(row["k"], row["no"]) for row in rows} == {("4.5", "1000")}


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ("a: gamma(2, 3)", "gamma(2.0, scale=3.0)"),
        ("a: lognorm(1, 0.5)", "scale=0.5"),
        ("a: expon(2)", "expon(scale=2.0)"),
        ("a: norm(0, 1)\n  a: norm(2, 1)", "line 3 lists 'a' a second time"),
    ],
)
def test_an_ambiguous_prior_is_refused(prior, message, tmp_path, command):
    (tmp_path / "job.yaml").write_text(f"prior:\n  {prior}\nobserved: 1\n")
    assert message in command("ask", tmp_path / "job.yaml", status=1)


def test_ask_says_why_there_is_nothing_to_run_and_keeps_to_the_limit(config, command, capsys):
    command("ask", config, "-n", 30)
    main(["ask", str(config)])
    assert "the budget of 24 is spent. 24 results are still to be told" in capsys.readouterr().err
    config.write_text(CONFIG.replace("budget: 24", "directory: other"))
    assert "takes at most 10,000" in command("ask", config, "-n", 20_000, status=1)


def test_tables_follow_the_observed_files_columns(config, command):
    config.with_name("seen.csv").write_text("q95,q5\n0.9,0.1\n")
    command("ask", config, "-n", 1)
    config.with_name("told.csv").write_text("id,q5,q95,notes\n0,0.2,0.8,\n")
    command("tell", config, config.with_name("told.csv"))
    assert lfi.load(config.with_name("job-run")).simulations.summaries.tolist() == [[0.8, 0.2]]


def test_tell_reads_a_folder_of_outputs(config, command):
    command("ask", config, "-n", 4)
    assert "All 4 simulations failed" in command("tell", config, config.parent, status=1)
    for index, text in enumerate(["y1 y2\n0.1 0.2", "0.1", "0.1 oops"]):
        config.with_name(f"{index}.out").write_text(text)
    command("tell", config, config.parent)
    done = lfi.load(config.with_name("job-run")).simulations
    assert done.summaries[0].tolist() == [0.1, 0.2] and list(done.errors) == [1, 2, 3]


def test_a_long_observed_table_is_refused_at_the_limit(config, command):
    config.with_name("seen.csv").write_text("y\n" + "0.5\n" * 500_000)
    assert "more than 10,000 rows" in command("run", config, status=1)


def test_a_program_that_prints_no_numbers_gives_no_traceback(config, command):
    config.write_text(CONFIG.replace("./model {seed} {a} {b}", "echo a={a} b={b}"))
    message = command("run", config, status=1)
    assert "it holds no numbers" in message and "Traceback" not in message


@pytest.mark.slow
def test_compare_and_predict(tmp_path, command):
    (tmp_path / "line_model.py").write_text("def both(theta, rng):\n    return [theta[0]] * 2\n")
    for name, sd in {"narrow": 1, "wide": 10}.items():
        (tmp_path / f"{name}.yaml").write_text(
            f"prior:\n  mu: norm(0, {sd})\nsimulator: line_model:both\nobserved: [0, null]\n"
            "skip_missing: true\nnoise: Normal(0.5)\nbudget: 99\ntolerance: 0.2\nprogress: false\n"
        )
        assert "within the tolerance" in command("run", tmp_path / f"{name}.yaml")
    rows = command("compare", tmp_path / "wide.yaml", tmp_path / "narrow-run").splitlines()
    name, _, _, factor, _ = rows[2].split()
    assert name == "wide" and float(factor) == pytest.approx((1.25 / 100.25) ** 0.5, rel=0.05)
    printed = command("predict", tmp_path / "narrow.yaml", "-n", 2000, "--no-noise")
    at_the_gap = [float(row["y2"]) for row in csv.DictReader(io.StringIO(printed))]
    assert statistics.stdev(at_the_gap) == pytest.approx(0.2**0.5, rel=0.07)
    assert "give the run's config" in command("predict", tmp_path / "narrow-run", status=1)


@pytest.mark.parametrize("name", ["posterior.npz", "posterior", "fit.json", "job.yaml.npz"])
@pytest.mark.parametrize("subcommand", ["summary", "plot", "compare", "predict", "status"])
def test_opening_a_result_runs_no_code(name, subcommand, tmp_path, command):
    (tmp_path / "planted.py").write_text("open(__file__ + '.ran', 'w').close()\n")
    (tmp_path / name).write_text(CONFIG + "method: planted.Method\nsummary: planted:f\n")
    sys.path.append(str(tmp_path))
    try:
        assert name in command(subcommand, tmp_path / name, status=1)
    finally:
        sys.path.remove(str(tmp_path))
    assert not (tmp_path / "planted.py.ran").exists()


def test_a_config_under_another_name_gives_what_is_stored(config, command):
    other = config.rename(config.with_suffix(".cfg"))
    command("ask", other, "-n", 2)
    assert "pending: 2" in command("status", other)
