"""A function that no backend has heard of runs on all of them, from its description alone."""

import numpy as np
import torch

from taylorexp._api.operands import apply
from taylorexp._backends.torch import autograd
from taylorexp._drivers import EXPONENTIAL, FUNCTIONS
from taylorexp._machine import steps
from taylorexp._machine.request import Function, Request
from tests import reference
from tests.cases import gaussian


def portable_steps(*arguments):
    jet, validity = EXPONENTIAL.steps(*arguments)
    return [3 * x for x in jet], validity


def body(m):
    jet, validity = EXPONENTIAL.body(m)
    for x in jet:
        steps.scale(m, x, 3.0)
    return jet, validity


TRIPLE = Function(
    "triple", EXPONENTIAL.ladder, portable_steps, body, derivative=True, options=("engine",)
)
A = gaussian((3, 3), 4)


def test_every_library_and_engine(library):
    result = library.run(lambda a, engine: apply(TRIPLE, Request(engine=engine), a), A)
    assert reference.error(result, 3 * reference.exp(A)) < 1e-15


def test_it_gets_an_operator_and_every_derivative(monkeypatch):
    monkeypatch.setitem(FUNCTIONS, TRIPLE.name, TRIPLE)
    monkeypatch.setitem(autograd._OPERATORS, TRIPLE.name, autograd._define(TRIPLE))
    a = torch.tensor(A, requires_grad=True)
    torch.ops.taylorexp.triple(a, None, "portable").sum().backward()
    assert reference.error(a.grad.numpy(), 3 * reference.frechet(A.T, np.ones((3, 3)))) < 1e-14
    assert torch.autograd.gradgradcheck(lambda x: apply(TRIPLE, Request(engine="portable"), x), [a])
