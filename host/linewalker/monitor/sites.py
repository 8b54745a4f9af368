"""Several sites in one monitor: their names, their stores, and the receivers that they share."""

import re
from collections.abc import Sequence
from pathlib import Path

from linewalker.base.errors import InputError
from linewalker.site.file import Site

_LONGEST_SLUG = 60  # characters, so that it fits a file's name in any script


def slug(name: str) -> str:
    """A site's name as it stands in the name of its store, and in the address of its page."""
    return re.sub(r"[^\w-]+", "-", name).strip("-")[:_LONGEST_SLUG] or "site"


def store_paths(sites: Sequence[Site], folder: Path) -> list[Path]:
    seen: dict[str, Site] = {}
    for site in sites:
        if (other := seen.setdefault(slug(site.name).casefold(), site)) is not site:
            raise site.refusal("name", f"is too like that of {other.path}; give each site its own")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        cause = f"with several sites, --db names a folder, and this cannot be one: {error.strerror}"
        raise InputError(folder, None, cause) from None
    return [folder / f"{slug(site.name)}.db" for site in sites]


def with_shared_receivers(sites: Sequence[Site]) -> list[Site]:
    """Each site gets the others' receivers that have `all_sites`, unless it has one so named."""
    shared = {
        entry.name: entry for site in sites for entry in site.monitor.notify if entry.all_sites
    }
    joined = []
    for site in sites:
        others = [entry for name, entry in shared.items() if name not in site.monitor.receivers]
        monitor = site.monitor.model_copy(update={"notify": [*site.monitor.notify, *others]})
        joined.append(site.model_copy(update={"monitor": monitor}))
    return joined
