"""Pipeline diagnostics: is something wrong, where, how large, or is a sensor lying?

The names below are the whole public interface; see docs/python.md. Every submodule is private.
"""

from typing import TYPE_CHECKING, Any

__all__ = ["Cover", "Event", "InputError", "Result", "Site", "Stream", "diagnose", "load_site"]

if TYPE_CHECKING:
    from linewalker.api import Cover, Event, InputError, Result, Site, Stream, diagnose, load_site
else:

    def __getattr__(name: str) -> Any:
        # Loaded on first use, so that the command's --help needs no numpy.
        if name not in __all__:
            raise AttributeError(f"module 'linewalker' has no attribute {name!r}")
        from linewalker import api

        return getattr(api, name)
