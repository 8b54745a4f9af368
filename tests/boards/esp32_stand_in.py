"""Runs on MicroPython: an ESP32's `machine`, with a clock that the test moves."""

import json
import sys

import micropython

now = [2**30 - 400000]


class time:
    ticks_us = staticmethod(lambda: now[0] & 0x3FFFFFFF)
    ticks_ms = staticmethod(lambda: now[0] // 1000)
    ticks_diff = staticmethod(lambda a, b: a - b)


def load(name):
    with open(name) as file:
        return json.load(file)


class Line:
    """A UART that allocates nothing. What it sends is kept, and comes back if there is an echo."""

    def __init__(self):
        self.heard, self.length, self.echo = bytearray(600), 0, True
        self.log, self.logged = bytearray(20000), 0
        self.byte_us = self.done_us = 0

    def hear(self, data, length):
        for i in range(length):
            self.heard[self.length + i] = data[i]
        self.length += length

    def txdone(self):
        return now[0] >= self.done_us

    def any(self):
        return self.length

    def readinto(self, buffer, count):
        self.length -= count
        for i in range(count):
            buffer[i] = self.heard[i]
        for i in range(self.length):
            self.heard[i] = self.heard[count + i]
        return count

    def write(self, buffer, length):
        self.log[self.logged] = length
        self.done_us = now[0] + length * self.byte_us
        for i in range(length):
            self.log[self.logged + 1 + i] = buffer[i]
        self.logged += 1 + length
        if self.echo:
            self.hear(buffer, length)

    def said(self):
        frames, at = [], 0
        while at < self.logged:
            frames.append(list(self.log[at + 1 : at + 1 + self.log[at]]))
            at += 1 + self.log[at]
        return frames


class Transducer(Line):
    reply = bytes(load("reply.json"))

    def write(self, buffer, length):
        self.hear(self.reply, len(self.reply))


class machine:
    link, bauds, fed_us, timeouts = Line(), [], [0], []
    # An S3's UART 1: CONF0 and RS485_CONF, and the routing of GPIO 27.
    mem32 = {0x60010020: 0x1C, 0x6001004C: 0, 0x600045C0: 256}  # noqa: RUF012
    dtr = staticmethod(lambda sending: sending)  # in RS-485 mode; otherwise it is high
    pins = {}  # noqa: RUF012

    class Pin:
        IN = OUT = PULL_UP = 0

        def __init__(self, number, *_, value=0):
            self.number, self.level = number, value
            machine.pins[number] = self

        def __call__(self, level=None):
            if level is not None:
                self.level = level
            routing = machine.mem32[0x600045C0]
            if self.number != 27 or routing & 0x1FF != 17:
                return self.level
            dtr = machine.dtr(not machine.link.txdone()) if machine.mem32[0x6001004C] & 1 else 1
            return dtr ^ machine.mem32[0x60010020] >> 24 & 1 ^ routing >> 9 & 1

    class ADC:
        ATTN_11DB = 3

        def __init__(self, pin, atten):
            self.uv = {36: 1200000, 39: 2000000}[pin.number]

        def read_uv(self):
            return self.uv

    class WDT:
        def __init__(self, timeout):
            machine.timeouts.append(timeout)

        def feed(self):
            machine.fed_us[0] = now[0]

    @staticmethod
    def UART(number, baudrate, **_):
        machine.bauds.append(baudrate)
        return Transducer() if number == 2 else machine.link

    SPI = None
    idle = staticmethod(lambda: None)


sys.modules["machine"] = machine
from linewalker_node.boards import chip, esp32, usb  # noqa: E402
from linewalker_node.node import Firmware  # noqa: E402

chip.time = usb.time = time


class Unplugged:
    sending = urgent = shared = is_fast = False

    def __init__(self, byte_us):
        self.byte_us = byte_us

    def readinto(self, buffer):
        return 0


chip.UsbPort = Unplugged
board = esp32.Board()
node = Firmware(board, ".")
requests = [bytes(request) for request in load("requests.json")]


def restart_as_s3():
    global node

    class S3:
        class implementation:
            _machine = "TinyS3 with ESP32-S3-FN8"

    esp32.sys, machine.link.byte_us = S3, 520
    board.stop()
    node = Firmware(board, ".")


def run(turns, step_us=200, ask=False):
    """With the heap locked. With `ask`, a request comes every 100 turns."""
    micropython.heap_lock()
    for turn in range(turns):
        now[0] += step_us
        if ask and turn % 100 == 0 and turn // 100 < len(requests):
            machine.link.hear(requests[turn // 100], len(requests[turn // 100]))
        node.turn()
    micropython.heap_unlock()
