"""A node's sampler and pipeline on CPython, with an AD7606's words played to them."""

import ast
import importlib
import struct
import sys
from array import array
from collections import Counter
from functools import cache

import numpy as np
import pytest

from linewalker.kinds.table import design_nodes, parse_site
from linewalker.nodes.bundle import firmware_sources
from linewalker.nodes.wiring import wire
from linewalker_core import flows, registers
from linewalker_node import floats, rtu
from linewalker_node.pipeline import Pipeline
from linewalker_node.sampler import Sampler
from linewalker_node.software_source import SoftwareSource
from manifolds import leak, lox_table, samples


class PlayedBoard:
    """It is its own converter."""

    mask, flip = 0xFFFF, 0x8000

    def __init__(self, plan):
        self._inputs = plan["wiring"]["inputs"]
        self.chips = max(row[1] for row in self._inputs) // 8 + 1
        self.raw, self.broken, self.recoveries = bytearray(16 * self.chips), False, 0
        self.status = array("H", [0] * registers.STATUS_WORDS)
        self.pipeline = Pipeline(plan, self.status)
        self.source = SoftwareSource(self, 1000, lambda: 0)
        self.sampler = Sampler(plan["wiring"], self, self.source, self.pipeline.ring, self.status)

    def place(self, number):
        return 2 * number

    def read(self):
        if self.broken:
            raise OSError

    def recover(self):
        self.recoveries += 1

    def convert(self, words):
        self.raw[:] = np.asarray(words).astype(">i2").tobytes()
        self.source.sample(None)

    def play(self, frames, dead=False):
        """The words that give about these codes, worked off at once."""
        for frame in frames.tolist():
            words = np.zeros(8 * self.chips)
            for channel, number, gain, shift, bias in self._inputs:
                words[number] = (frame[channel] - bias) * 2**shift / gain - 32768
            self.convert(words.round() * (not dead))
        self.work()

    def work(self):
        trip = self.pipeline.trip
        while self.sampler.collect(999) + (trip.watch() if trip else 0) + self.pipeline.drain(999):
            pass


def demand_write(channel, target, ramp_s):
    """The address and registers that move a demand to `target`, in the channel's own unit."""
    words = struct.unpack(">4H", struct.pack(">2f", target, ramp_s))
    return registers.DEMANDS + registers.DEMAND_WORDS * channel, list(words)


def growing_noise(program, rng, rows):
    """From a count or two about rest, up to full scale, and back."""
    rest = np.array(program["rest"][: program["inputs"]]) + 32768
    sizes = 2 ** (17 * (1 - np.abs(np.linspace(-1, 1, rows))))
    codes = rest + sizes[:, None] * rng.uniform(-1, 1, (rows, len(rest)))
    return array("H", codes.clip(0, 65535).astype(np.uint16).tobytes())


class Call:
    """Makes a call, and keeps its arguments as they were `before`, and its buffers `after`."""

    def __init__(self, name, function, *arguments):
        copies = {id(a): bytes(a) for a in arguments if not isinstance(a, int)}
        self.name, self.before = name, [copies.get(id(a), a) for a in arguments]
        self.result = function(*arguments)
        self.after = [bytes(a) for a in arguments if not isinstance(a, int)]


def viper_functions():
    """By path, in each module's order; those of the modules that need no board."""
    found = {}
    for path, text in firmware_sources().items():
        nodes = [n for n in ast.parse(text).body if isinstance(n, ast.FunctionDef)]
        names = [n.name for n in nodes if "micropython.viper" in map(ast.unparse, n.decorator_list)]
        if names and "/boards/" not in path:
            found[path] = names
    return found


# Two junctions, whose drops are of the LOX stand's channels and of stated pressures.
_FLOWS = {
    "every": 5,
    "settle": 4,
    "hold": 3,
    "limit": 300,
    "engine": "fixed",
    "channels": [0, 1, 2],
}
_FLOWS["links"] = [[0, 0, 0, 256, 2**28, 9, 90], [0, 256, 0, 0, -(2**25), 9, 90]]
_FLOWS["links"] += [[0, 0, 1, 200, 2**28, 9, 90], [2, 256, 0, 0, -(2**26), 9, 90]]
_FLOWS["balances"] = [[0, 1, [0, 1], [4096, -4096]], [1, 2, [2, 3], [4096, -4096]]]


@cache
def viper_calls():
    """A plan, and a share of the viper calls that it makes through faults, gaps and a leak."""
    lines = [{"channel": "p_s2", "below": "5 bar", "phases": ["running"]}]
    lines += [
        {"channel": "p_s1", "below": "5.5 bar", "falling": {"channel": "p_s2", "by": "0.1 bar"}}
    ]
    trip = {"running": {"channel": "p_main", "above": "5 bar", "after": "50 ms"}, "redline": lines}
    site = parse_site({**lox_table(), "node": [{"pins": {"trip": 3}, "trip": trip}]})
    (design,) = design_nodes(site)
    frames = design.converter.codes(samples(site, leak("s2", 25, 0.1), seconds=0.2).values)
    frames = np.vstack([np.tile(frames[:100], (7, 1)), frames, np.tile(frames[-100:], (9, 1))])
    frames[1300:1450, 1], frames[1500, 6], frames[1400:, 5] = 0, 60000, frames[1400, 5]
    calls, counts = [], Counter()

    def recording(name, function):
        def record(*arguments):
            counts[name] += 1
            if counts[name] > 12 and counts[name] % (3 if counts[name] < 300 else 100):
                return function(*arguments)
            calls.append(Call(name, function, *arguments))
            return calls[-1].result

        return record

    with pytest.MonkeyPatch.context() as patch:
        for path, names in viper_functions().items():
            module = importlib.import_module(path.removesuffix(".py").replace("/", "."))
            for name in names:
                function = getattr(module, name)
                for user in [m for key, m in sys.modules.items() if key.startswith("linewalker_")]:
                    if getattr(user, name, None) is function:
                        patch.setattr(user, name, recording((path, name), function))
        for oversample, rows in ((1, frames), (3, frames[1250:1550])):
            plan = {**wire(site, design).plan, "oversample": oversample, "demands": [7]}
            plan |= {"history": {"channels": [1, 6], "every": 7, "rows": 20}, "flows": _FLOWS}
            board = PlayedBoard(plan)
            board.pipeline.demands.write(28, 4, bytearray(struct.pack(">ff", 91.0, 0.1)), 0)
            for k, part in enumerate(np.array_split(rows, len(rows) // 40)):
                board.play(part, dead=oversample > 1 and k == 2)
        flows.flows_answer(_FLOWS, 3)
        rtu.seal(bytearray(range(40)), 38), rtu.ticks_after(2**30 - 5, 1000)
        scales = floats.float_scales([(c["gain"], c["offset"]) for c in plan["channels"]])
        floats.means_as_floats(
            array("H", [0] * 16), array("H", range(0, 65536, 4096)), 0, scales, 8
        )
    return plan, calls
