"""Charts the first table of docs/speed.md: python -m docs.figures.speed."""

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
