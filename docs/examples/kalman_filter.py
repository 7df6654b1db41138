"""A Kalman filter for a damped oscillator, pushed by noise and sampled at irregular times.

With a file name as argument, this also draws the estimate.
"""

import sys
import timeit

import numpy as np
import scipy.linalg

import taylorexp as tx

# Position, velocity and a force that wanders. The position is measured.
A = np.array([[0, 1, 0], [-4, -0.4, 1], [0, 0, -2.0]])
Q, MEASUREMENT_VARIANCE = np.diag([0, 0, 4.0]), 0.04


def by_taylorexp(gaps):
    step = tx.discretize(A, gaps, q=Q)
    return step.a, step.q


def by_van_loan(gaps):
    blocks = scipy.linalg.expm(gaps[:, None, None] * np.block([[-A, Q], [0 * A, A.T]]))
    transitions = blocks[:, 3:, 3:].swapaxes(1, 2)
    return transitions, transitions @ blocks[:, :3, 3:]


def simulate(transitions, noises, rng):
    kicks = np.linalg.cholesky(noises) @ rng.standard_normal((len(noises), 3, 1))
    states = [np.zeros(3)]
    for transition, kick in zip(transitions, kicks[..., 0], strict=True):
        states.append(transition @ states[-1] + kick)
    return np.array(states)[1:, 0]


def kalman_filter(transitions, noises, measurements):
    """The position's mean and standard deviation after each measurement."""
    mean, covariance, estimates = np.zeros(3), np.zeros((3, 3)), []
    for transition, noise, measured in zip(transitions, noises, measurements, strict=True):
        mean, covariance = transition @ mean, transition @ covariance @ transition.T + noise
        gain = covariance[0] / (covariance[0, 0] + MEASUREMENT_VARIANCE)
        mean = mean + gain * (measured - mean[0])
        covariance = covariance - np.outer(gain, covariance[0])
        estimates.append((mean[0], covariance[0, 0] ** 0.5))
    return np.array(estimates).T


def draw(file, times, truth, measurements, mean, deviation):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.plot(times, measurements, ".", color="grey", label="measured")
    axes.plot(times, truth, "k", label="true")
    axes.fill_between(
        times, mean - 2 * deviation, mean + 2 * deviation, alpha=0.4, label="filtered"
    )
    axes.set(xlabel="time", ylabel="position")
    axes.legend(ncols=3)
    figure.savefig(file, dpi=100)


def main(file=None, count=10_000):
    rng = np.random.default_rng(0)
    gaps = rng.exponential(0.15, count)
    model = by_taylorexp(gaps)
    truth = simulate(*model, rng)
    measurements = truth + rng.normal(0, MEASUREMENT_VARIANCE**0.5, count)
    mean, deviation = kalman_filter(*model, measurements)

    ours, theirs = (
        min(timeit.repeat(lambda way=way: way(gaps), number=1, repeat=3))
        for way in (by_taylorexp, by_van_loan)
    )
    print(f"{count:,} intervals take {ours * 1e3:.0f} ms, and {theirs * 1e3:.0f} ms by Van Loan")
    if file:
        draw(file, *(x[:150] for x in (gaps.cumsum(), truth, measurements, mean, deviation)))
    return (truth - mean) / deviation


if __name__ == "__main__":
    main(*sys.argv[1:])
