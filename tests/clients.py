"""Runs other packages' tests unchanged, with and without the patch, and times each whole run.

`nox -s clients` fetches the source releases into a folder, and then runs this with that folder.
"""

import argparse
import os
import re
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from xml.etree import ElementTree

# For each package, the start of its archive's name, and the tests that reach an exponential.
CLIENTS = {
    "python-control": (
        "control",
        [f"control/tests/{name}_test.py" for name in ("timeresp", "discrete", "trdata")],
    ),
    "GeoTorch": ("geotorch", ["test"]),
    "e3nn-jax": ("e3nn_jax", ["tests/_src/irreps_test.py", "tests/_src/rotation_test.py"]),
}
PATCHED = "-m", "taylorexp", "--report"
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MPLBACKEND": "agg"}


def run(source, prefix, tests):
    """Return the seconds that the process took, each test's outcome, and its stderr."""
    results = source / "results.xml"
    results.unlink(missing_ok=True)
    command = sys.executable, *prefix, "-m", "pytest", "-q", f"--junitxml={results}", *tests
    start = time.perf_counter()
    done = subprocess.run(
        command, cwd=source, env=os.environ | ONE_THREAD, capture_output=True, text=True
    )
    seconds = time.perf_counter() - start
    if done.returncode not in (0, 1) or not results.exists():
        sys.exit(f"pytest could not run in {source.name}:\n{done.stdout}{done.stderr}")
    outcomes = {
        f"{case.get('classname')}::{case.get('name')}": outcome_of(case)
        for case in ElementTree.parse(results).iter("testcase")
    }
    return seconds, outcomes, done.stderr


def outcome_of(case):
    tags = {child.tag for child in case}
    return "failed" if tags & {"failure", "error"} else "skipped" if "skipped" in tags else "passed"


def compare(name, source, tests, repeats):
    """Print the patched run's report. Return a row of the table, and what went wrong."""
    plain, patched = [], []
    for _ in range(repeats):  # in turns, so that both meet the same load
        plain.append(run(source, (), tests))
        patched.append(run(source, PATCHED, tests))
    (_, before, _), (_, after, stderr) = plain[-1], patched[-1]
    report = stderr[stderr.rindex("taylorexp") :]
    print(f"{name}\n{report}", flush=True)
    passed = [test for test, outcome in before.items() if outcome == "passed"]
    faults = [
        f"{name}: {test} no longer passes"
        for test in passed
        if any(outcomes.get(test) != "passed" for _, outcomes, _ in patched)
    ]
    counts = [(int(x), int(y)) for x, y in re.findall(r"^\S+ +(\d+) +(\d+) ", report, re.M)]
    calls, declined = sum(x for x, _ in counts), sum(y for _, y in counts)
    if calls == declined:
        faults.append(f"{name}: no call reached taylorexp")
    failed = (str([*x.values()].count("failed")) for x in (before, after))
    times = (f"{min(seconds for seconds, _, _ in runs):.1f} s" for runs in (plain, patched))
    return [name, str(len(passed)), " / ".join(failed), f"{calls} ({declined})", *times], faults


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the source releases are")
    parser.add_argument("--repeats", type=int, default=3, help="the shortest time counts")
    parser.add_argument("--only", nargs="+", choices=CLIENTS, default=CLIENTS)
    options = parser.parse_args()
    heading = ["package", "tests that pass", "failures without / with", "calls (to the original)"]
    rows, faults = [[*heading, "without", "with"], ["---"] * 6], []
    for name in options.only:
        stem, tests = CLIENTS[name]
        archive = max(options.folder.glob(f"{stem}-*.tar.gz"), key=os.path.getmtime)
        with tempfile.TemporaryDirectory() as folder, tarfile.open(archive) as file:
            file.extractall(folder, filter="data")
            row, found = compare(name, next(Path(folder).iterdir()), tests, options.repeats)
        rows.append(row)
        faults += found
    print("\n".join(f"| {' | '.join(row)} |" for row in rows))
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main()
