"""Charts the tables of docs/speed.md: python -m docs.figures.speed."""

from functools import partial
from itertools import dropwhile, takewhile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

FOLDER = Path(__file__).parent
BARS = {"×": "default engine", "× portable": "portable engine"}


def table_under(heading):
    text = (FOLDER.parent / "speed.md").read_text().partition(f"## {heading}\n")[2]
    lines = dropwhile(lambda line: not line.startswith("|"), text.splitlines())
    header, _, *rows = (line.strip("| ").split(" | ") for line in takewhile(bool, lines))
    return [dict(zip(header, row, strict=False)) for row in rows]


def cell(heading, column, *others):
    return next(row[column] for row in table_under(heading) if set(others) <= set(row.values()))


def draw_headline():
    jobs, stacks = partial(cell, "Whole jobs", "×"), partial(cell, "The exponential", "×")
    groups = {
        "Whole jobs, over the usual way": {
            "one 61² at 500 times": jobs("`expm(a, t=)`", "500 × 61²"),
            "1,000 steps of a qubit, with gradient": jobs("1000 × 2²"),
            "discretising 10,000 intervals": jobs("`discretize`"),
            "sparse Schrödinger equation": cell("Sparse matrices", "× SciPy", "Schrödinger"),
            "sparse heat equation": cell("Sparse matrices", "× SciPy", "heat"),
            "stiff heat, over BDF": cell("Stiff problems", "×", "1e+09"),
            "a driven spin, over DOP853": jobs("DOP853", "one 8²"),
            "logarithms of 1024 × 16²": cell(
                "Logarithms and roots", "× SciPy", "`logm`", "1024 × 16²"
            ),
            "2048 × 16² under jax.jit, over JAX": cell("Inside a compiler", "×", "2048 × 16²"),
            "one 4² in a Numba loop": cell("Inside a compiler", "×", "`numba.njit`"),
        },
        "float32, over SciPy or PyTorch": {
            name: stacks(name, "float32")
            for name in (
                "32768 × 3²",
                "8192 × 8²",
                "2048 × 16²",
                "128 × 64²",
                "one 64²",
                "one 256²",
            )
        },
    }
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, (title, bars) in zip(figure.subplots(1, 2, sharex=True), groups.items(), strict=True):
        drawn = axes.barh(list(bars), [float(x) for x in bars.values()])
        axes.bar_label(drawn, [f"{x}×" for x in bars.values()], padding=3)
        axes.set(title=title, xscale="log", xlim=(1, 3000))
        axes.xaxis.set_visible(False)
        axes.invert_yaxis()
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    figure.supxlabel("bars on a logarithmic scale", fontsize="small")
    figure.savefig(FOLDER / "headline.png", dpi=100)


def draw(table):
    figure = Figure(figsize=(9, 4.6), layout="constrained")
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for axes, dtype in zip(panels, ("float32", "float64"), strict=True):
        rows = [row for row in table if row["dtype"] == dtype]
        places = np.arange(len(rows))
        for offset, (column, name) in zip((-0.2, 0.2), BARS.items(), strict=True):
            ratios = np.array([float(row[column]) for row in rows])
            bars = axes.barh(places + offset, ratios - 1, 0.4, left=1, label=name)
            axes.bar_label(bars, [row[column] for row in rows], padding=2, fontsize="x-small")
        axes.axvline(1, color="black", linewidth=0.8)
        axes.set(title=dtype, xscale="log", xlim=(0.012, 200))
        axes.set_yticks(places, [row["stack"] for row in rows])
        axes.xaxis.set_major_formatter("{x:g}×")
    panels[0].invert_yaxis()
    panels[0].legend(loc="upper left")
    figure.supxlabel("speed over the faster of SciPy and PyTorch", fontsize="medium")
    figure.savefig(FOLDER / "speed.png", dpi=110)


if __name__ == "__main__":
    draw(table_under("The exponential"))
    draw_headline()
