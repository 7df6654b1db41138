"""Importing this registers taylorexp's PyTorch operators, which saved programs name.

`import taylorexp` does the same if PyTorch was imported first.
"""

from ._backends import torch as _backend  # noqa: F401
