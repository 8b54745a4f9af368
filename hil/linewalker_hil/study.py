"""Runs a study's cases on local processes or a Dask cluster."""

import multiprocessing
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from rich.console import Console
from rich.progress import Progress

from linewalker.base.errors import InputError, RunError
from linewalker.base.section import Section

Case = TypeVar("Case")
Result = TypeVar("Result")

_CONNECT_S = 10


@dataclass(frozen=True)
class Study:
    """`method` says in a sentence what was simulated. `figures` is the JSON."""

    title: str
    method: str
    sections: list[Section]
    figures: dict[str, Any]


@contextmanager
def progress(what: str) -> Iterator[Callable[[float], None]]:
    """A bar on stderr, if that is a terminal. Tell it the share that is done."""
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(what, total=1)
        yield lambda share: bar.update(task, completed=min(share, 0.999))


class Runner:
    """Each case carries its own seed, so the numbers do not depend on where it runs."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor

    def map(
        self, what: str, function: Callable[[Case], Result], cases: Iterable[Case]
    ) -> list[Result]:
        futures = [self._executor.submit(function, case) for case in cases]
        try:
            with progress(what) as show:
                for done, future in enumerate(as_completed(futures), 1):
                    future.result()  # a failure ends the study at once
                    show(done / len(futures))
            return [future.result() for future in futures]
        finally:
            for future in futures:
                future.cancel()


@contextmanager
def runner(scheduler: str | None = None) -> Iterator[Runner]:
    if scheduler is None:
        # A forked worker need not load the libraries again, but would inherit other threads' locks.
        start = "fork" if sys.platform == "linux" and threading.active_count() == 1 else "spawn"
        with ProcessPoolExecutor(mp_context=multiprocessing.get_context(start)) as pool:
            yield Runner(pool)
        return
    try:
        from distributed import Client
    except ImportError:
        raise RunError(
            "--scheduler needs Dask: install Linewalker with its [cluster] extra"
        ) from None
    try:
        client = Client(scheduler, timeout=_CONNECT_S)
    except ValueError as error:
        raise InputError(None, "--scheduler", str(error)) from None
    except OSError:
        raise RunError(f"no Dask scheduler answers at {scheduler}") from None
    with client:
        yield Runner(client.get_executor(pure=False))
