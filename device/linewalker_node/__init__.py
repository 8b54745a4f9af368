"""The node's firmware. Only the modules in `boards` know what it runs on."""

import gc

from linewalker_core.native import MICROPYTHON


def tidy_heap(often: bool) -> None:
    """Collect often while starting, or garbage leaves the heap in pieces too small for a buffer."""
    gc.collect()
    if MICROPYTHON:
        gc.threshold(24000 if often else -1)


tidy_heap(True)
