"""Keeping PyTorch's matrix products at full precision, whatever the user's settings."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch

from ..held_setting import HeldSetting, Undo

_CUDA, _MKLDNN = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul


def _set(owner: Any, precision: str) -> Undo:
    current = owner.fp32_precision
    # A value inherited from a wider setting must be inherited again afterwards.
    owner.fp32_precision = "none"
    before = "none" if owner.fp32_precision == current else current
    owner.fp32_precision = precision
    return partial(setattr, owner, "fp32_precision", before)


def _ask_for_ieee(owner: Any) -> Undo | None:
    return None if owner.fp32_precision in ("ieee", "none") else _set(owner, "ieee")


def _turn_off_tf32() -> Undo | None:
    """In the older setting too: TunableOp reads that, which raises if the two disagree."""
    undo = _ask_for_ieee(_CUDA)
    if undo is None or (older := torch.get_float32_matmul_precision()) == "highest":
        return undo
    _CUDA.allow_tf32 = False

    def undo_both() -> None:
        undo_on_host = _set(_MKLDNN, "ieee")
        torch.set_float32_matmul_precision(older)  # it overwrites the newer settings
        undo_on_host()
        undo()

    return undo_both


# The older setting covers the host as well, so the two are held and restored together.
_IEEE = HeldSetting(partial(_ask_for_ieee, _MKLDNN))


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    with ExitStack() as stack:
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        stack.enter_context(_IEEE)
        if device.type == "cuda":
            _IEEE.add(_turn_off_tf32)
        yield
