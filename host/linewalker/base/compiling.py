"""numba's `njit`, which says once that it is compiling, as that is a long pause on a first run."""

import logging

from numba import njit
from numba.core import event

__all__ = ["njit"]


class _CompileListener(event.Listener):
    is_given = False

    def on_start(self, happening: event.Event) -> None:
        module = happening.data["dispatcher"].py_func.__module__
        if not self.is_given and module.startswith("linewalker.") and "nodes" not in module:
            self.is_given = True
            logging.getLogger(__name__).info("Compiling the model, once after installing...")

    def on_end(self, happening: event.Event) -> None:
        pass


event.register("numba:compile", _CompileListener())
