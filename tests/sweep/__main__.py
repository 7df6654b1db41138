"""Print the silent misses of every dense function on every route. Exit with 1 if there are any."""

import argparse
import os
import sys
import time
from collections import Counter, defaultdict

from .functions import FUNCTIONS
from .judge import OUTCOMES, Case, cases_for, describe, verdict_on
from .routes import ROUTES

COUNTS = {"exponential": 5000, "logarithm": 2000}


def parse(arguments):
    parser = argparse.ArgumentParser(prog="python -m tests.sweep", description=__doc__)
    parser.add_argument("--count", type=int, help=f"results for each family; by default {COUNTS}")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--family", choices=COUNTS, help="of functions; by default both")
    parser.add_argument("--route", choices=ROUTES, nargs="+", default=[*ROUTES])
    parser.add_argument("--function", choices=FUNCTIONS, nargs="+", default=[*FUNCTIONS])
    parser.add_argument("--index", type=int, help="run this one case, and print its matrices")
    return parser.parse_args(arguments)


def show(case, route):
    operands = {"a": case.a, "e": case.e, "upstream": case.g}
    for label, x in {**operands, "result": route.run(case), "truth": case.truth}.items():
        print(f"{label} = {x.tolist() if hasattr(x, 'tolist') else x!r}")


def sweep(group, routes, options):
    """Print the misses and the summary of one family of functions. Return the number of misses."""
    names = [name for name in options.function if FUNCTIONS[name].group == group]
    if options.index is None:
        cases = cases_for(names, routes.values(), options.seed, options.count or COUNTS[group])
    else:
        cases = [Case(name, options.seed, options.index) for name in names]
    if not cases:
        return 0
    counts, nans, seconds = defaultdict(Counter), defaultdict(Counter), Counter()
    for name, route in routes.items():
        if not (taken := [*filter(route.takes, cases)]):
            continue
        start = time.perf_counter()
        for case in taken:
            verdict = verdict_on(case, route)
            counts[name][verdict.outcome] += 1
            if verdict.outcome == "miss":
                print(describe(case, name, verdict), flush=True)
            if verdict.outcome == "NaN":
                nans[name][case.family] += 1
            if options.index is not None:
                show(case, route)
        seconds[name] = time.perf_counter() - start
        print(f"{name}: {dict(counts[name])} in {seconds[name]:.0f} s", file=sys.stderr)
    counts["all"], seconds["all"] = sum(counts.values(), Counter()), seconds.total()
    print(f"\n{group:16}" + "".join(f"{x:>10}" for x in ("results", *OUTCOMES, "seconds")))
    for name, row in counts.items():
        numbers = row.total(), *(row[x] for x in OUTCOMES), round(seconds[name])
        print(f"{name:16}" + "".join(f"{x:10}" for x in numbers))
    for name, row in nans.items():
        print(f"NaN on {name}:", ", ".join(f"{family} {k}" for family, k in row.most_common()))
    print(flush=True)
    return counts["all"]["miss"]


def main(arguments=None):
    options = parse(arguments)
    os.environ.setdefault("JAX_PLATFORMS", "cpu")
    routes = {name: ROUTES[name] for name in options.route if ROUTES[name].is_installed}
    if absent := [name for name in options.route if name not in routes]:
        print("Not installed:", *absent)
    groups = [options.family] if options.family else COUNTS
    return int(sum(sweep(group, routes, options) for group in groups) > 0)


if __name__ == "__main__":
    sys.exit(main())
