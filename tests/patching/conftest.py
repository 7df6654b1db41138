import pytest

import taylorexp as tx
from taylorexp._patching.replacement import Replacement
from taylorexp._patching.report import Report


class Calls(Report):
    """Keeps who took each call: "ours" or "original"."""

    def __init__(self):
        super().__init__()
        self.takers = []

    def add(self, path, matrix, seconds, to_original):
        super().add(path, matrix, seconds, to_original)
        self.takers.append("original" if to_original else "ours")


@pytest.fixture
def takers(monkeypatch):
    monkeypatch.setattr(Replacement, "report", calls := Calls())
    return calls.takers


@pytest.fixture
def patched(takers):
    with tx.patch():
        yield takers
