"""A small line site, and logs for it written in the test."""

import numpy as np
import pytest

from linewalker.base.errors import InputError
from linewalker.base.samples import Block
from linewalker.kinds.table import parse_site
from linewalker.logs.contents import read_contents
from linewalker.logs.reader import Log

LINE = {"length": "10 km", "diameter": "0.3 m", "friction": 0.02}
WATER = {"phase": "liquid", "density": "1000 kg/m3", "sound_speed": "1200 m/s"}
BAR = {"name": "a", "unit": "bar"}
I = np.arange(6)  # noqa: E741


def line_site(*channels, **log):
    """A channel is a name, for a pressure in Pa, or its table's keys."""
    tables = [
        {"measures": "pressure", "at": "0 m", "unit": "Pa"}
        | (channel if isinstance(channel, dict) else {"name": channel})
        for channel in channels or ("a", "b")
    ]
    return parse_site({"line": LINE | {"fluid": WATER}, "channel": tables, "log": log})


def read_log(site, paths):
    log = Log(site, paths)
    block = Block.join(list(log))
    log.t, log.values = block.t_s.tolist(), block.values
    log.reasons = {why: entry.lines for why, entry in log.remarks.skipped.items()}
    log.notes = " ".join(log.remarks.notes)
    return log


def table(header, row, count=6):
    """`row` gives the text of the row with each number."""
    return "".join(f"{line}\n" for line in [header, *map(row, range(count))])


class Reading:
    def __init__(self, folder):
        self.path = folder / "log.csv"

    def __call__(self, content, *channels, **settings):
        if content is not None:
            self.path.write_bytes(content.encode() if isinstance(content, str) else content)
        return self.files([self.path], *channels, **settings)

    def write(self, files):
        for name, content in files.items():
            content = content.encode() if isinstance(content, str) else content
            self.path.with_name(name).write_bytes(content)
        return [self.path.with_name(name) for name in files]

    def files(self, files, *channels, **settings):
        """Paths, or contents by name."""
        paths = self.write(files) if isinstance(files, dict) else files
        return read_log(line_site(*channels, **settings), paths)

    def refusal(self, content, *channels, **settings):
        with pytest.raises(InputError) as caught:
            self(content, *channels, **settings)
        assert str(caught.value).startswith(str(self.path))
        return str(caught.value)


def at(seconds):
    return f"2024-05-14 08:{seconds // 60:02}:{seconds % 60:02}"


def drafted(read):
    return [(column.name, column.unit) for column in read_contents(read.path).columns]


def stamped(stamps, header="time"):
    """Each row's values are its place in the file."""
    return f"{header};a;b\n" + "".join(f"{stamp};{i};{i}\n" for i, stamp in enumerate(stamps))


def same(values, expected):
    np.testing.assert_allclose(values, expected, rtol=1e-12, atol=1e-9)
