"""Tells PyInstaller what it cannot find by reading the imports."""

from pathlib import Path


def hook_folders() -> list[str]:
    return [str(Path(__file__).parent)]
