"""How much a log may hold, unpacked, and what becomes of a damaged file."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from linewalker.base.errors import InputError
from linewalker.logs.remarks import quoted, refusal
from linewalker.site.log import MAX_COLUMNS

MAX_BYTES = 20_000_000_000
MAX_FILES = 10_000
MAX_SORTED = 100_000  # rows that are put in order in memory
MAX_DISTINCT = 1000  # strange tags or codes that are remembered
MAX_PACKING = 200  # real logs pack by about ten
_ALWAYS_UNPACKED = 20_000_000  # bytes; a short log of steady values can pack by more


class Allowance:
    def __init__(self) -> None:
        self._files = self._bytes = 0
        self._packed = self._unpacked = 0  # of the file that is open

    def open(self, size: int) -> None:
        self.count_file()
        self._bytes += max(self._packed, self._unpacked)
        self._packed, self._unpacked = size, 0
        self.check(0)

    def count_file(self) -> None:
        self._files += 1
        if self._files > MAX_FILES:
            raise refusal(None, f"brings the log past the limit of {MAX_FILES} files and tables")

    def check(self, size: float) -> None:
        """Refuse the file if so many more bytes would be too many."""
        unpacked = self._unpacked + size
        if self._bytes + max(self._packed, unpacked) > MAX_BYTES:
            cause = f"brings the log past the limit of {MAX_BYTES // 10**9} GB; give it in parts"
            raise refusal(None, cause)
        if unpacked > MAX_PACKING * self._packed + _ALWAYS_UNPACKED:
            cause = f"unpacks to more than the limit of {MAX_PACKING} times its size"
            raise refusal(None, f"{cause}; if it is a log, give it as plain text")

    def spend(self, size: int) -> None:
        self.check(size)
        self._unpacked += size


def check_columns(count: int, what: str = "columns", line: int | None = None) -> None:
    if count > MAX_COLUMNS:
        raise refusal(line, f"has more than the limit of {MAX_COLUMNS} {what}")


@contextmanager
def damage_refused(what: str) -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles, extensions and the like that are dropped
        try:
            yield
        except (InputError, KeyboardInterrupt, SystemExit, GeneratorExit):
            raise
        except BaseException as error:  # noqa: BLE001 - parsers raise anything, and Rust's panic
            detail = quoted(str(error) or type(error).__name__)[1:-1]
            raise refusal(None, f"is not a readable {what}: {detail}") from None
