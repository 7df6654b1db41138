"""The exponents of one step of each integrator, on anything with arithmetic and a commutator.

The Magnus and Fer formulas are from Blanes, Casas, Oteo and Ros, "The Magnus expansion and some of
its applications" (2009); the fourth-order Munthe-Kaas one is from Munthe-Kaas and Owren (1999).
"""

from __future__ import annotations

from collections.abc import Callable
from math import sqrt
from typing import Any, NamedTuple

Bracket = Callable[[Any, Any], Any]


class LinearRule(NamedTuple):
    """`exponents` takes h f at the nodes. The step applies their exponentials, first to last.

    They add up to the mean of h f, by the `weights`, and the commutators.
    """

    nodes: tuple[float, ...]
    weights: tuple[float, ...]
    exponents: Callable[..., list[Any]]


def _moments(bracket: Bracket, k1: Any, k2: Any) -> tuple[Any, Any]:
    return 0.5 * (k1 + k2), (sqrt(3) / 12) * bracket(k2, k1)


def _magnus_4(bracket: Bracket, k1: Any, k2: Any) -> list[Any]:
    mean, correction = _moments(bracket, k1, k2)
    return [mean + correction]


def _fer_4(bracket: Bracket, k1: Any, k2: Any) -> list[Any]:
    mean, correction = _moments(bracket, k1, k2)
    return [correction - 0.5 * bracket(mean, correction), mean]


def _magnus_6(bracket: Bracket, k1: Any, k2: Any, k3: Any) -> list[Any]:
    slope, curvature = (sqrt(15) / 3) * (k3 - k1), (10 / 3) * (k3 + k1 - 2 * k2)
    inner = bracket(k2, slope)
    outer = bracket(
        inner - 20 * k2 - curvature, slope - (1 / 60) * bracket(k2, 2 * curvature + inner)
    )
    return [k2 + (1 / 12) * curvature + (1 / 240) * outer]


_GAUSS_2 = (0.5 - sqrt(3) / 6, 0.5 + sqrt(3) / 6), (0.5, 0.5)
_GAUSS_3 = (0.5 - sqrt(15) / 10, 0.5, 0.5 + sqrt(15) / 10), (5 / 18, 4 / 9, 5 / 18)

MAGNUS = {
    2: LinearRule((0.5,), (1.0,), lambda _, k: [k]),
    4: LinearRule(*_GAUSS_2, _magnus_4),
    6: LinearRule(*_GAUSS_3, _magnus_6),
}
FER = {4: LinearRule(*_GAUSS_2, _fer_4)}

# stage(c, exponent) is h f at the fraction c of the step, on the state moved by exp(exponent).
Stage = Callable[[float, Any], Any]


def _munthe_kaas_2(_: Bracket, stage: Stage) -> Any:
    return stage(0.5, 0.5 * stage(0.0, None))


def _munthe_kaas_4(bracket: Bracket, stage: Stage) -> Any:
    k1 = stage(0.0, None)
    k2 = stage(0.5, 0.5 * k1)
    k3 = stage(0.5, 0.5 * k2 - 0.125 * bracket(k1, k2))
    k4 = stage(1.0, k3)
    return (k1 + 2 * (k2 + k3) + k4) / 6 - bracket(k1, k4) / 12


MUNTHE_KAAS = {2: _munthe_kaas_2, 4: _munthe_kaas_4}


def _heun(_: Bracket, stage: Stage) -> Any:
    first = stage(0.0, None)
    return 0.5 * (first + stage(1.0, first))


# Of the same orders, with nodes at both ends of the step.
MUNTHE_KAAS_WITH_ENDS = {2: _heun, 4: _munthe_kaas_4}
