"""numpy, or ulab's subset of it. Core code uses only what the two have in common."""

from linewalker_core.native import MICROPYTHON

if MICROPYTHON:
    from ulab import numpy as np
else:
    import numpy as np

__all__ = ["np"]
