"""A whole node under damaged frames and plans. LINEWALKER_FUZZ sets how many are tried.

It runs on CPython, where an index out of range raises; viper would overwrite memory in silence.
"""

import copy
import os
import random
import struct
from array import array

import pytest

from linewalker.kinds.table import design_nodes
from linewalker.sources.modbus.frames import sealed
from linewalker_core import plan as plans
from linewalker_core import registers
from linewalker_node.boards.simulated import SimulatedBoard
from linewalker_node.node import Firmware
from linewalker_node.transducers import Transducers
from manifolds import manifold

TRIES = int(os.environ.get("LINEWALKER_FUZZ", 150))
AREAS = (0, registers.READINGS, registers.HEALTH, registers.DEMANDS, registers.EVENTS)
AREAS += (
    registers.BLOCKS,
    registers.INJECTION,
    registers.SAMPLING,
    registers.RECENT,
    *registers.CAPTURES,
    65535,
)
FLOATS = [struct.pack(">f", x) for x in (0, -1, 90, 1e38, 1e-40, float("nan"), float("inf"))]


class Bench(SimulatedBoard):
    """A board and its port."""

    is_fast = False
    sending, urgent, shared = False, False, True

    def __init__(self, folder, plan, injected=False):
        (folder / "plan.lwp").write_bytes(plan)
        self.incoming, self.replies, self.time_us, self.unit = b"", [], 0, 1
        self.node = Firmware(self, str(folder), injected)

    def open_links(self, plan):
        return [(self, plan["link"]["baud"] if plan else 115200)]

    def start(self, plan, node):
        self.frame = array("H", [30000] * len(plan["channels"]))

    def now_us(self):
        self.time_us += 1000
        return self.time_us % 2**30

    def idle(self, sleep_ms):
        return True

    def readinto(self, buffer):
        piece, self.incoming = self.incoming[: len(buffer)], self.incoming[len(buffer) :]
        buffer[: len(piece)] = piece
        return len(piece) or None

    def send(self, buffer, length):
        self.replies.append(bytes(buffer[:length]))

    def ask(self, data):
        self.incoming, self.replies = data, []
        for _ in range(6):
            self.node.turn()
        return self.replies

    def answers(self):
        return self.ask(sealed(b"\1\4\0\0\0\1")) == [sealed(b"\1\4\2\0\1")]


@pytest.fixture(scope="module")
def plan():
    return design_nodes(manifold((2, 0.135, 100), demand=True))[0].plan


def request(rng):
    address = (rng.choice(AREAS) + rng.choice([0, 0, 1, 2, -1, rng.randrange(600)])) % 65536
    count = rng.choice([0, 1, 2, 3, 4, 123, 125, rng.randrange(130)])
    body = struct.pack(
        ">BBHH", rng.choice([1, 1, 1, 0, 2]), rng.choice([3, 4, 6, 16]), address, count
    )
    if body[1] == 16:
        data = b"".join(rng.choice([*FLOATS, rng.randbytes(4)]) for _ in range(count))
        body += bytes([2 * count % 256]) + data[: 2 * count]
    return body


def damaged(rng, data):
    for _ in range(rng.choice([0, 0, 1, 3])):
        at = rng.randrange(len(data) + 1)
        data = data[:at] + rng.randbytes(rng.randrange(3)) + data[at + rng.randrange(3) :]
    return data


@pytest.mark.parametrize("injected", [False, True])
def test_no_frame_stops_a_node_or_draws_a_broken_reply(tmp_path, plan, injected):
    bench, rng = Bench(tmp_path, plans.encode(plan), injected), random.Random(injected)
    answered = 0
    for _ in range(5 * TRIES):
        frame = damaged(rng, sealed(damaged(rng, request(rng))))
        if not injected:
            bench.node.pipeline.ring.put(bench.frame)
        for reply in bench.ask(frame):
            answered += 1
            assert reply == sealed(reply[:-2]) and reply[0] == 1, frame.hex()
        assert bench.answers(), frame.hex()
    assert answered > TRIES


def spoil(rng, node):
    """Drop, or replace with another type, one value somewhere in a plan's body."""
    key = rng.choice(list(node) if isinstance(node, dict) else range(len(node)))
    if isinstance(node[key], dict | list) and node[key] and rng.random() < 0.7:
        return [key, *spoil(rng, node[key])]
    if rng.random() < 0.3:
        del node[key]
    else:
        node[key] = rng.choice([None, "", "x", [], {}, [[]], 0.5])
    return [key]


def test_a_node_answers_whatever_a_sealed_plan_holds(tmp_path, plan):
    rng, refused = random.Random(0), 0
    for _ in range(TRIES // 2):
        body = copy.deepcopy(plan)
        path = spoil(rng, body)
        try:
            bench = Bench(tmp_path, plans.encode(body))
            assert bench.answers()
        except Exception as error:
            error.add_note(f"after spoiling {path}")
            raise
        refused += bench.node.status[registers.PLAN_STATE] != plans.OK
    assert refused > TRIES // 5


@pytest.mark.parametrize(
    "spoiled",
    [{"unit": None}, {"unit": 0.5}, {"link": {}}, {"link": {"baud": "x"}}, {"checks": []}],
)
def test_a_sealed_plan_with_a_mistyped_key_is_called_damaged(tmp_path, plan, spoiled):
    bench = Bench(tmp_path, plans.encode({**plan, **spoiled}))
    assert bench.answers() and bench.node.status[registers.PLAN_STATE] == plans.DAMAGED


def test_no_damaged_reply_stops_the_transducer_client_or_becomes_a_value():
    rng, good = random.Random(0), sealed(b"\5\3\4" + struct.pack(">f", 30000))

    class Bus:
        urgent, incoming = False, b""
        readinto = Bench.readinto

        def send(self, buffer, length):
            self.incoming = rng.randbytes(rng.choice([0, 0, 3, 70])) + damaged(rng, good)

    poll = {"channel": 0, "unit": 5, "function": 3, "address": 0, "type": "float32"}
    poll |= {"order": "ABCD", "gain": 1, "bias": 0, "every_ms": 1, "stale_ms": 5}
    frame, seen = [0], set()
    client = Transducers(Bus(), {"baud": 115200, "timeout_ms": 3, "polls": [poll]}, frame, [0])
    for turn in range(20 * TRIES):
        client.poll(1000 * turn)
        seen.add(frame[0])
    assert seen == {0, 30000}
