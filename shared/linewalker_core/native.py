"""The names that viper code and annotations need, on either interpreter."""

import sys

MICROPYTHON = sys.implementation.name == "micropython"

if MICROPYTHON:
    import micropython
    from micropython import const
    from uctypes import addressof as pointer

    Any = object
else:
    from typing import Any, TypeVar

    _T = TypeVar("_T")

    class micropython:
        """Leaves viper functions as plain Python, whose integers never wrap."""

        @staticmethod
        def viper(function: _T) -> _T:
            return function

        native = viper

    def const(value: int) -> int:
        return value

    def pointer(buffer: Any) -> Any:
        """What viper takes as a ptr most quickly. Something else must keep the buffer alive."""
        return buffer


def as_viper(function: Any) -> Any:
    """On MicroPython, a viper twin of a function of integers, with its calls written out in place.

    `nodes/inlining.py` makes the twin.
    """
    return function


# A ptr32 load is zero-extended on 64-bit hosts, so buffers hold no negative numbers.
ptr8 = Any
ptr16 = Any
ptr32 = Any

__all__ = [
    "MICROPYTHON",
    "Any",
    "as_viper",
    "const",
    "micropython",
    "pointer",
    "ptr8",
    "ptr16",
    "ptr32",
]
