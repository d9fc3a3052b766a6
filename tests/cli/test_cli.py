import csv
import io
import shutil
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


@pytest.fixture
def command(capsys):
    def call(*words, status=0):
        code = main([str(word) for word in words])
        printed = capsys.readouterr()
        assert code == status, printed.err
        return printed.err if status else printed.out

    return call


def test_run_then_report(config, command):
    printed, directory = command("run", config), config.with_name("job-run")
    assert lfi.load(directory).map().tolist() == pytest.approx([0.3, 0.6], abs=0.12)
    assert command("summary", directory) == command("summary", config) == printed
    assert "different run" in command("summary", config, "--observed=[0.1, 0.1]", status=1)
    assert "finished: 24\n" in command("status", config)
    command("run", config, "--budget", 26)
    assert "finished: 26\n" in command("status", directory)
    command("plot", directory, "-o", config.with_name("p.png"))
    assert config.with_name("p.png").read_bytes().startswith(b"\x89PNG")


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


def test_a_python_simulator_and_old_simulations(config, command):
    config.with_name("my_model.py").write_text("def simulate(theta, rng):\n    return theta\n")
    config.with_name("old.csv").write_text("B,A,y1,y2\n0.5,0.2,0.2,0.5\n")
    text = CONFIG.replace("command: ./model {seed} {a} {b}", "simulator: my_model:simulate")
    config.write_text(text + "simulations: old.csv\n")
    assert "11 simulations" in command("run", config, "--budget=10")
    assert lfi.load(config.with_name("job-run")).simulations.theta[0].tolist() == [0.2, 0.5]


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
