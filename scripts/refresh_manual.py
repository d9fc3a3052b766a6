"""Run the examples of the manual's pages, and put their figures and printed output in place.

    python scripts/refresh_manual.py [PAGE ...]

A `text` block that follows a `python` block gets what that block prints. A picture that a page
shows from docs/figures/ is replaced if its examples save a file of that name. The table of
capabilities and the figure of peers are remade too.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path

from matplotlib.figure import Figure

import lfi_torch as lfi

ROOT = Path(__file__).resolve().parent.parent
EXAMPLE = re.compile(r"(```python\n((?:(?!```).)*)```\n)(\n```text\n.*?```\n)?", re.DOTALL)
CAPABILITIES = re.compile(r"(<!-- capabilities -->\n).*?(<!-- end -->)", re.DOTALL)
FIGURE = re.compile(r"figures/([\w-]+\.png)\)")


def refresh(page: Path) -> None:
    names = {"__name__": "example"}

    def run(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example[2], names)
        return example[1] + (f"\n```text\n{printed.getvalue()}```\n" if example[3] else "")

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copy(ROOT / "docs" / "theophylline.csv", folder)
        text = EXAMPLE.sub(run, page.read_text())
        for name in filter(lambda name: Path(name).exists(), FIGURE.findall(text)):
            shutil.copy(name, ROOT / "docs" / "figures")
    page.write_text(text)


def with_capabilities(text: str) -> str:
    """`text`, with the table of what each method supports between its two markers."""
    columns = {
        "iid": "`iid=True`",
        "noise": "`noise=`",
        "distance": "`distance=`",
        "old_simulations": "`simulations=`",
        "ask_and_tell": "ask and tell",
        "tolerance": "`tolerance=`",
        "studies": "studies",
    }
    rows = [["method", *columns.values(), "most simulations"], ["---"] * (len(columns) + 2)]
    for name in sorted(lfi.__all__):
        method = getattr(lfi, name)
        if isinstance(method, type) and issubclass(method, lfi.Method) and method is not lfi.Method:
            cells = ["yes" if getattr(method.capabilities, key) else "no" for key in columns]
            limit = method.capabilities.most_simulations
            rows.append([f"`{name}`", *cells, f"{limit:,}" if limit else "no limit"])
    table = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    return CAPABILITIES.sub(lambda found: f"{found[1]}\n{table}\n{found[2]}", text)


def peers_figure(measurements: str) -> Figure:
    """The README's figure, from the two tables of peers in the page of `measurements`."""
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    panels = [
        ("runs allowed", "Calibrating a 4-parameter ODE", "error, in posterior sds", "log"),
        ("simulations", "Three stochastic benchmarks", "C2ST (0.5 is exact)", "linear"),
    ]
    colours = iter(["C1", "C2", "C3", "C4"])
    for axes, (corner, title, label, scale) in zip(figure.subplots(1, 2), panels):
        table = measurements[measurements.index(f"\n| {corner} |") + 1 :].partition("\n\n")[0]
        header, _, *rows = (line.split("|")[1:-1] for line in table.splitlines())
        for name, *cells in rows:
            points = [
                (float(budget.replace(",", "")), float(cell.split()[0]))
                for budget, cell in zip(header[1:], cells)
                if cell.strip()
            ]
            ours = name.strip() == "default"
            style = {"color": "C0" if ours else next(colours), "linewidth": 2.5 if ours else 1.2}
            axes.plot(*zip(*points), "o-", label="lfi_torch" if ours else name.strip(), **style)
        budgets = [cell.strip() for cell in header[1:]]
        axes.set(title=title, xlabel="simulations", ylabel=label, xscale="log", yscale=scale)
        axes.set_xticks([float(budget.replace(",", "")) for budget in budgets], budgets)
        axes.minorticks_off()
        axes.legend(frameon=False)
    return figure


if __name__ == "__main__":
    choosing = ROOT / "docs" / "choosing.md"
    choosing.write_text(with_capabilities(choosing.read_text()))
    peers = peers_figure((ROOT / "docs" / "measurements.md").read_text())
    peers.savefig(ROOT / "docs" / "figures" / "peers.png", dpi=100)
    pages = [Path(name).resolve() for name in sys.argv[1:]]
    for page in pages or [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]:
        if "```text" in page.read_text() or FIGURE.search(page.read_text()):
            print(page.name, flush=True)
            refresh(page)
