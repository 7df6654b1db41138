"""Fitting the rates of a continuous-time Markov chain to transitions at irregular intervals."""

import time

import torch

import taylorexp as tx

TRUE_RATES = torch.tensor(
    [[0, 0.9, 0.2, 0.1], [0.4, 0, 0.7, 0.2], [0.1, 0.5, 0, 0.8], [0.6, 0.1, 0.3, 0]]
)


def generator(rates):
    off_diagonal = rates * (1 - torch.eye(len(rates)))
    return off_diagonal - torch.diag(off_diagonal.sum(1))


def loss(expm, rates, gaps, before, after):
    chances = expm(generator(rates), t=gaps)[torch.arange(len(gaps)), before, after]
    return -chances.log().mean()  # of the observed entries alone, since others may be zero


def by_pytorch(a, t):
    return torch.linalg.matrix_exp(t[:, None, None] * a)


def fit(expm, gaps, before, after, steps):
    """The rates, and the best time of a step."""
    log_rates = torch.full_like(TRUE_RATES, -1.0, requires_grad=True)
    optimiser, best = torch.optim.Adam([log_rates], lr=0.1), float("inf")
    for _ in range(steps):
        start = time.perf_counter()
        optimiser.zero_grad()
        loss(expm, log_rates.exp(), gaps, before, after).backward()
        optimiser.step()
        best = min(best, time.perf_counter() - start)
    return log_rates.detach().exp(), best


def main(count=20_000):
    torch.manual_seed(0)
    gaps, before = 0.05 + torch.empty(count).exponential_(2), torch.randint(4, (count,))
    rows = tx.expm(generator(TRUE_RATES), t=gaps)[torch.arange(count), before]
    after = torch.multinomial(rows, 1)[:, 0]

    rates, ours = fit(tx.expm, gaps, before, after, steps=100)
    _, theirs = fit(by_pytorch, gaps, before, after, steps=3)
    print(
        f"true generator:\n{generator(TRUE_RATES)}\nfitted:\n{generator(rates).round(decimals=2)}"
    )
    print(
        f"a step takes {ours * 1e3:.0f} ms, and {theirs * 1e3:.0f} ms with torch.linalg.matrix_exp"
    )
    return rates


if __name__ == "__main__":
    main()
