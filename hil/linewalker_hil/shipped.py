"""Finds the files that ship with the product, in a wheel or in a checkout."""

import shutil
from importlib.util import find_spec
from pathlib import Path

_FIRMWARE = ("linewalker_core", "linewalker_node")


def example(name: str) -> Path:
    package = Path(__file__).parent
    folder = package / "examples"
    return (folder if folder.is_dir() else package.parents[1] / "examples") / name


def copy_firmware(folder: Path) -> None:
    """Put the source of the node's two packages in `folder`, without importing them."""
    for package in _FIRMWARE:
        spec = find_spec(package)
        assert spec and spec.origin
        ignore = shutil.ignore_patterns("__pycache__", "py.typed")
        shutil.copytree(Path(spec.origin).parent, folder / package, ignore=ignore)
