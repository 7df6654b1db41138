"""Turning a few consecutive numbers of each lane's matrix into vectors, and back."""

from __future__ import annotations

from ..symbols import Symbol
from .llvm import Writer
from .text import vector_of


def gather(w: Writer, addresses: list[Symbol], size: int) -> list[Symbol]:
    """The next `size` numbers from each lane's address, as that many vectors."""
    pieces = [w.load(address, vector_of(w.real_type, size)) for address in addresses]
    return _transpose(w, [w.join(pieces[k::size]) for k in range(size)])


def scatter(w: Writer, addresses: list[Symbol], vectors: list[Symbol]) -> None:
    size, vectors = len(vectors), _transpose(w, vectors)
    for lane in reversed(range(w.width)):
        vector, start = vectors[lane % size], lane - lane % size
        w.store(addresses[lane], w.shuffle(vector, vector, range(start, start + size)))


def _transpose(w: Writer, rows: list[Symbol]) -> list[Symbol]:
    """Of each of the squares that lie side by side in these two or four vectors."""
    for step in range(1, len(rows) // 2 + 1):
        upper = [w.width + lane - step if lane & step else lane for lane in range(w.width)]
        lower = [lane + step for lane in upper]
        rows = [
            w.shuffle(rows[k & ~step], rows[k | step], lower if k & step else upper)
            for k in range(len(rows))
        ]
    return rows
