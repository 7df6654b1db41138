"""One attribute that can be changed and put back."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .replacement import Replacement


class Swap:
    """Sets `owner.name` to `value`, and restores it."""

    def __init__(self, owner: Any, name: str, value: Any) -> None:
        self._owner, self._name, self._value = owner, name, value
        self._before: Any = None

    def apply(self) -> None:
        self._before = self._own_value()
        setattr(self._owner, self._name, self._value)
        self._activate(True)

    def undo(self) -> None:
        self._activate(False)
        if self._own_value() is not self._value:
            return  # what somebody else has put there since is theirs to remove
        if self._before is None:
            delattr(self._owner, self._name)
        else:
            setattr(self._owner, self._name, self._before)

    def _own_value(self) -> Any:
        """The attribute, or None if the owner only inherits it."""
        is_class = self._name == "__class__"
        return type(self._owner) if is_class else vars(self._owner).get(self._name)

    def _activate(self, is_active: bool) -> None:
        if isinstance(self._value, Replacement):
            self._value.is_active = is_active


_REPLACEMENTS: dict[tuple[str, int], Replacement] = {}


def replacement_for(
    path: str, found: Any, ours: Callable[..., Any], kind: type[Replacement] = Replacement
) -> Replacement:
    """The one replacement of the function `found` at `path`, which every patch shares."""
    if isinstance(found, Replacement):
        return found
    return _REPLACEMENTS.setdefault((path, id(found)), kind(path, found, ours))
