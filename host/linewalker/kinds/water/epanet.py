"""EPANET 2.3's toolkit, from the library that EPyT ships.

It is called directly because the wrappers cost seconds to import.
Indices count from 0 here, and from 1 in EPANET.
"""

import ctypes
import re
import sys
import tempfile
import weakref
from collections.abc import Iterable
from enum import IntEnum
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.base.errors import InputError, RunError
from linewalker.base.samples import Floats
from linewalker.base.units import parse_unit
from linewalker.kinds.water.inp import Inp, package_folder

_FOREVER_S = 2**31 - 10**6
_FIRST_ERROR = 100  # lower codes are warnings
# In the order of EPANET's codes. The first go with feet and inches, and the rest with m and mm.
_US_FLOWS = "ft3/s", "gpm", "MGD", "IMGD", "AFD"
_SI_FLOWS = "L/s", "L/min", "ML/day", "m3/h", "m3/day", "m3/s"


class NodeType(IntEnum):
    JUNCTION = 0
    TANK = 2


class LinkType(IntEnum):
    PIPE = 1  # one with a check valve comes before it, and pumps and valves after


class Control(IntEnum):
    TIMER = 2
    TIME_OF_DAY = 3


class NodeValue(IntEnum):
    BASE_DEMAND = 1
    INITIAL_QUALITY = 4
    SOURCE_STRENGTH = 5
    SOURCE_TYPE = 7
    QUALITY = 12
    TANK_DECAY = 23
    TANK_VOLUME = 24


class LinkValue(IntEnum):
    DIAMETER = 0
    LENGTH = 1
    DECAY = 6
    FLOW = 8


class Time(IntEnum):
    DURATION = 0
    QUALITY_STEP = 2
    REPORT_STEP = 5
    REPORT_START = 6


@cache
def _library() -> Any:
    files = {"win32": "win/epanet2.dll", "darwin": "mac/libepanet2.dylib"}
    path = package_folder("epyt") / "libraries" / files.get(sys.platform, "glnx/libepanet2.so")
    try:
        return ctypes.CDLL(str(path))
    except OSError as error:
        raise RunError(f"EPyT has no EPANET library for this machine: {error}") from None


def _release(handle: ctypes.c_void_p, folder: "tempfile.TemporaryDirectory[str]") -> None:
    _library().EN_closeQ(handle)
    _library().EN_closeH(handle)
    _library().EN_deleteproject(handle)
    folder.cleanup()


class Project:
    """An open network. Its files are in a temporary folder, which goes when it does."""

    def __init__(self, inp: Inp) -> None:
        self._inp, self._handle, self.t_s = inp, ctypes.c_void_p(), 0
        self._demands: list[tuple[int, int, float]] = []
        folder = tempfile.TemporaryDirectory(prefix="linewalker-")
        _library().EN_createproject(ctypes.byref(self._handle))
        weakref.finalize(self, _release, self._handle, folder)
        source, report = Path(folder.name, "network.inp"), Path(folder.name, "report.txt")
        source.write_text("\n".join(inp.lines) + "\n[REPORT]\nMESSAGES YES\n", encoding="utf-8")
        code = _library().EN_open(self._handle, bytes(source), bytes(report), b"")
        if code < _FIRST_ERROR:
            code = _library().EN_openH(self._handle)  # which finds unconnected nodes
            _library().EN_closeH(self._handle)
        if code >= _FIRST_ERROR:
            _library().EN_close(self._handle)  # which writes the report out
            raise self._complaint(code, report.read_text(encoding="utf-8", errors="replace"))
        self.call("setreport", b"MESSAGES NO")  # or warnings would pile up on disk for months
        self.nodes, self.links, self.controls = (self.get("getcount", what) for what in (0, 2, 5))
        units = self.get("getflowunits")
        self.flow_unit = parse_unit((_US_FLOWS + _SI_FLOWS)[units]).gain
        us = units < len(_US_FLOWS)
        self.length_unit, self.diameter_unit = (0.3048, 0.0254) if us else (1.0, 1e-3)

    def _complaint(self, code: int, report: str) -> InputError:
        """EPANET quotes the line that it refuses, so its number can be found."""
        found = re.search(r"Error \d+: +(?:Error \d+: +)?(.*)\n(.*)", report)
        cause, quoted = (found[1], found[2].strip()) if found else (_meaning(code), "")
        lines = self._inp.lines
        rows = [row for row, line in enumerate(lines, 1) if quoted and line == quoted]
        place = f"line {rows[-1 if 'duplicate' in cause else 0]}" if rows else None
        cause, quoted = self._inp.spelled(cause), self._inp.spelled(quoted)
        return InputError(self._inp.path, place, f"{cause.strip()} {quoted[:80]}".strip())

    def call(self, name: str, *arguments: Any) -> None:
        """Python floats are passed as doubles."""
        typed = (ctypes.c_double(a) if isinstance(a, float) else a for a in arguments)
        code = getattr(_library(), f"EN_{name}")(self._handle, *typed)
        if code >= _FIRST_ERROR:
            when = f"at {self.t_s / HOUR_S:g} h" if self.t_s else None
            raise InputError(self._inp.path, when, f"EPANET cannot run it: {_meaning(code)}")

    def get(self, name: str, *arguments: Any, kind: Any = ctypes.c_int) -> Any:
        return self.get_all(name, *arguments, kinds=[kind])[0]

    def get_all(self, name: str, *arguments: Any, kinds: Iterable[Any]) -> list[Any]:
        results = [kind() for kind in kinds]
        self.call(name, *arguments, *map(ctypes.byref, results))
        return [result.value for result in results]

    def values(self, what: NodeValue | LinkValue, indices: Iterable[int]) -> Floats:
        library, result = _library(), ctypes.c_double()
        read = library.EN_getnodevalue if isinstance(what, NodeValue) else library.EN_getlinkvalue
        handle, code, target = self._handle, int(what), ctypes.byref(result)
        values = []
        for index in indices:
            read(handle, index + 1, code, target)
            values.append(result.value)
        return np.array(values)

    def set(self, what: NodeValue | LinkValue, indices: Iterable[int], value: float) -> None:
        name = "setnodevalue" if isinstance(what, NodeValue) else "setlinkvalue"
        for index in indices:
            self.call(name, index + 1, int(what), float(value))

    def flows_m3_s(self) -> Floats:
        flows = np.empty(self.links)
        self.call("getlinkvalues", int(LinkValue.FLOW), ctypes.c_void_p(flows.ctypes.data))
        return flows * self.flow_unit

    def node_name(self, node: int) -> str:
        name = ctypes.create_string_buffer(64)
        self.call("getnodeid", node + 1, name)
        return self._inp.spelled(name.value.decode(errors="replace"))

    def position(self, node: int) -> tuple[float, float]:
        x, y = ctypes.c_double(), ctypes.c_double()
        absent = _library().EN_getcoord(self._handle, node + 1, ctypes.byref(x), ctypes.byref(y))
        return (np.nan, np.nan) if absent else (x.value, y.value)

    def ends(self, link: int) -> list[int]:
        return [n - 1 for n in self.get_all("getlinknodes", link + 1, kinds=[ctypes.c_int] * 2)]

    def scale_demands(self, factors: Floats) -> None:
        """Each node's becomes the file's times its factor."""
        self._demands = self._demands or [
            (node, demand, self.get("getbasedemand", node, demand, kind=ctypes.c_double))
            for node in range(1, self.nodes + 1)
            for demand in range(1, self.get("getnumdemands", node) + 1)
        ]
        scale, handle, shares = _library().EN_setbasedemand, self._handle, factors.tolist()
        for node, demand, base in self._demands:
            scale(handle, node, demand, ctypes.c_double(base * shares[node - 1]))

    def delay_controls(self, delays_s: Floats) -> None:
        """Makes each control that acts at a time act so much later."""
        kinds = ctypes.c_int, ctypes.c_int, ctypes.c_double, ctypes.c_int, ctypes.c_double
        for control, delay_s in enumerate(delays_s.tolist(), 1):
            kind, link, setting, node, at_s = self.get_all("getcontrol", control, kinds=kinds)
            if kind in tuple(Control) and at_s and delay_s:
                later_s = (
                    max(at_s + delay_s, 0.0) if kind == Control.TIMER else (at_s + delay_s) % DAY_S
                )
                self.call("setcontrol", control, kind, link, setting, node, later_s)

    def set_time(self, what: Time, seconds: float) -> None:
        self.call("settimeparam", int(what), ctypes.c_long(round(seconds)))

    def start(self, step_s: float) -> None:
        """Begin a run with no end, whatever the file's duration, in steps of at most `step_s`."""
        self.set_time(Time.DURATION, _FOREVER_S)
        self.set_time(Time.REPORT_START, 0)
        self.set_time(Time.REPORT_STEP, step_s)
        self.call("openH")
        self.call("initH", 0)

    def solve(self) -> None:
        """Find the flows at `t_s`."""
        self.get("runH", kind=ctypes.c_long)

    def step(self) -> None:
        """Move `t_s` on to when the flows next change."""
        step_s = self.get("nextH", kind=ctypes.c_long)
        if step_s <= 0:
            cause = 'EPANET cannot balance its flows; try "Unbalanced Continue 10" in [OPTIONS]'
            raise InputError(self._inp.path, f"at {self.t_s / HOUR_S:g} h", cause)
        self.t_s += step_s


def _meaning(code: int) -> str:
    text = ctypes.create_string_buffer(256)
    _library().EN_geterror(code, text, 255)
    return text.value.decode().partition(": ")[2].replace("%s", "").strip()
