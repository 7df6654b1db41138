"""The uranium-238 series, followed to 10,000 times in one call.

Its rates span 21 orders of magnitude, so plain scaling and squaring rounds the slow ones away.
"""

import time
from decimal import Decimal, localcontext
from math import log, prod

import numpy as np

import taylorexp as tx

MINUTE, DAY, YEAR = 60.0, 86400.0, 365.25 * 86400.0
# Half-lives in seconds, along the main branch. The last nuclide is stable.
SERIES = {
    "U-238": 4.468e9 * YEAR,
    "Th-234": 24.10 * DAY,
    "Pa-234m": 1.159 * MINUTE,
    "U-234": 2.455e5 * YEAR,
    "Th-230": 7.538e4 * YEAR,
    "Ra-226": 1600 * YEAR,
    "Rn-222": 3.8235 * DAY,
    "Po-218": 3.098 * MINUTE,
    "Pb-214": 26.8 * MINUTE,
    "Bi-214": 19.9 * MINUTE,
    "Po-214": 164.3e-6,
    "Pb-210": 22.2 * YEAR,
    "Bi-210": 5.012 * DAY,
    "Po-210": 138.376 * DAY,
    "Pb-206": np.inf,
}
RATES = log(2) * YEAR / np.array(list(SERIES.values()))  # a year
MATRIX = np.diag(-RATES) + np.diag(RATES[:-1], -1)
YEARS = 10 ** (np.arange(1, 10_001) / 1000)


def amounts(years):
    """Of each nuclide at each time, from one unit of U-238."""
    return tx.expm(MATRIX, t=years)[:, :, 0]


def bateman(years):
    """The closed form. Its terms cancel, so it is summed with 120 digits."""
    with localcontext(prec=120):
        rates, t = [Decimal(rate) for rate in RATES], Decimal(years)

        def amount(chain):
            terms = ((-r * t).exp() / prod(s - r for s in chain if s != r) for r in chain)
            return float(prod(chain[:-1]) * sum(terms))

        return np.array([amount(rates[: k + 1]) for k in range(len(rates))])


def timed(function, *arguments):
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


def main():
    _, first = timed(amounts, YEARS[:1])
    result, seconds = timed(amounts, YEARS)

    shown = {
        name: list(SERIES).index(name) for name in ("U-238", "U-234", "Ra-226", "Po-214", "Pb-206")
    }
    print(f"{'years':>8}", *(f"{name:>10}" for name in shown))
    for row in range(1999, 10_000, 2000):
        print(f"{YEARS[row]:8.0e}", *(f"{result[row, k]:10.3e}" for k in shown.values()))

    rows = range(99, 10_000, 100)
    truth = np.array([bateman(YEARS[row]) for row in rows])

    def report(name, values, count, seconds):
        worst = np.abs(values / truth - 1).max()
        each = f"{seconds / count * 1e6:.0f} µs each"
        print(f"{name:>10}: {count:,} times in {seconds:.3f} s, {each}; worst error {worst:.0e}")

    print(f"\nEvery amount at {len(rows)} of the times, relative to Bateman's closed form:")
    report("taylorexp", result[rows], len(YEARS), seconds)
    try:
        from scipy.linalg import expm
    except ImportError:
        print("(Install SciPy to see it beside this.)")
    else:
        result, seconds = timed(expm, YEARS[rows, None, None] * MATRIX)
        report("SciPy", result[:, :, 0], len(rows), seconds)
    print(f"\nThe first call took {first:.1f} s. A kernel is compiled once, and then kept on disk.")


if __name__ == "__main__":
    main()
