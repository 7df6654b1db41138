"""Designing a pulse for a CNOT gate on two coupled qubits, by gradient descent.

With a file name as argument, this also draws the pulse and the descent.
"""

import sys
import time
from functools import reduce

import torch

import taylorexp as tx

ONE = torch.eye(2, dtype=torch.complex128)
X, Y, Z = torch.tensor([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]], dtype=ONE.dtype)
COUPLING = torch.kron(Z, Z)
DRIVES = torch.stack([torch.kron(*pair) for pair in ((X, ONE), (Y, ONE), (ONE, X), (ONE, Y))])
CNOT = torch.block_diag(ONE, X)
DURATION, STEPS = 3.0, 500


def by_loop(steps):
    return reduce(lambda total, step: step @ total, torch.linalg.matrix_exp(steps).unbind())


def infidelity(product, pulse):
    hamiltonians = COUPLING + torch.tensordot(pulse.to(ONE.dtype), DRIVES, 1)
    gate = product(-1j * (DURATION / STEPS) * hamiltonians)
    return 1 - (CNOT.conj() * gate).sum().abs() ** 2 / 16


def design(product, iterations):
    """The pulse, the infidelity at each iteration, and the best time of one."""
    torch.manual_seed(0)
    waves = torch.sin(torch.linspace(0, torch.pi, STEPS)[:, None] * torch.arange(1, 9)).double()
    amplitudes = torch.randn(8, 4, dtype=torch.float64, requires_grad=True)
    optimiser, history, best = torch.optim.Adam([amplitudes], lr=0.05), [], float("inf")
    for _ in range(iterations):
        start = time.perf_counter()
        optimiser.zero_grad()
        loss = infidelity(product, waves @ amplitudes)
        loss.backward()
        optimiser.step()
        best = min(best, time.perf_counter() - start)
        history.append(loss.item())
    return (waves @ amplitudes).detach(), history, best


def draw(pulse, history, file):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(torch.linspace(0, DURATION, STEPS), pulse, label=["X₁", "Y₁", "X₂", "Y₂"])
    left.set(xlabel="time", ylabel="drive")
    left.legend(ncols=4)
    right.semilogy(history)
    right.set(xlabel="iteration", ylabel="infidelity")
    figure.savefig(file, dpi=100)


def main(file=None):
    pulse, history, ours = design(tx.expm_product, 250)
    *_, theirs = design(by_loop, 5)
    print(f"infidelity {history[-1]:.0e}; an iteration takes {ours * 1e3:.1f} ms,", end=" ")
    print(f"and {theirs * 1e3:.0f} ms with torch.linalg.matrix_exp and a loop")
    if file:
        draw(pulse, history, file)
    return infidelity(by_loop, pulse)


if __name__ == "__main__":
    main(*sys.argv[1:])
