"""Reads one node's registers over a serial port."""

import time
from dataclasses import dataclass
from typing import Self

import numpy as np
from pymodbus import ModbusException
from pymodbus.client import ModbusSerialClient

from linewalker.errors import RunError
from linewalker.plan.converter import Codes
from linewalker.samples import Floats
from linewalker.site.node import Node
from linewalker_core import registers as reg

_MAX_READ = 125
_TRIES = 3


@dataclass(frozen=True)
class Status:
    runtime: str
    engine: str
    plan_state: int
    plan_checksum: int
    site_digest: int
    boot_id: int
    channels: int
    period_s: float
    block_samples: int
    cover: int
    samples: int
    last_event: int
    last_block: int
    missed_samples: int
    bad_frames: int


class NodeLink:
    """Samples are counted from 1, so sample n was taken at (n - 1) periods."""

    def __init__(self, port: str, node: Node, timeout_s: float = 2.0) -> None:
        self._port, self._unit, self._timeout_s = port, node.unit, timeout_s
        self._client = ModbusSerialClient(
            port,
            baudrate=node.baud,
            parity=node.parity[0].upper(),
            stopbits=node.stop_bits,
            timeout=timeout_s,
            retries=0,
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._client.close()

    def read(self, address: int, count: int) -> list[int]:
        words: list[int] = []
        while len(words) < count:
            words += self._request(address + len(words), min(count - len(words), _MAX_READ))
        return words

    def _request(self, address: int, count: int) -> list[int]:
        for _ in range(_TRIES):
            try:
                reply = self._client.read_input_registers(
                    address, count=count, device_id=self._unit
                )
            except ModbusException:
                # pymodbus would take a late reply for the next one, so let it arrive and drop it.
                time.sleep(self._timeout_s)
                self._client.close()
                continue
            if reply.isError():
                raise RunError(f"unit {self._unit} refused a read at {address}")
            return list(reply.registers)
        raise RunError(f"unit {self._unit} on {self._port} does not answer")

    def status(self) -> Status:
        words = self.read(0, reg.STATUS_WORDS)
        if words[reg.VERSION] != reg.MAP_VERSION:
            raise RunError(
                f"unit {self._unit} has register map {words[reg.VERSION]}, not {reg.MAP_VERSION}"
            )
        return Status(
            runtime=reg.RUNTIMES[words[reg.RUNTIME]],
            engine=reg.ENGINES[words[reg.ENGINE]],
            plan_state=words[reg.PLAN_STATE],
            plan_checksum=reg.number(words, reg.PLAN_CHECKSUM, 2),
            site_digest=reg.number(words, reg.SITE_DIGEST, 2),
            boot_id=reg.number(words, reg.BOOT_ID, 2),
            channels=words[reg.CHANNELS],
            period_s=reg.number(words, reg.PERIOD_US, 2) / 1e6,
            block_samples=words[reg.BLOCK_SAMPLES],
            cover=words[reg.COVER],
            samples=reg.number(words, reg.SAMPLES, 3),
            last_event=reg.number(words, reg.LAST_EVENT, 2),
            last_block=reg.number(words, reg.LAST_BLOCK, 2),
            missed_samples=reg.number(words, reg.MISSED_SAMPLES, 2),
            bad_frames=words[reg.BAD_FRAMES],
        )

    def event(self, number: int) -> list[int] | None:
        """An event's record, unless it has been overwritten."""
        return self._record(reg.EVENTS, reg.EVENT_SLOTS, reg.EVENT_WORDS, number)

    def block(self, number: int, channels: int) -> tuple[int, Floats] | None:
        """A block's last sample and its mean codes, unless it has been overwritten."""
        words = self._record(reg.BLOCKS, reg.BLOCK_SLOTS, reg.BLOCK_MEANS + 2 * channels, number)
        if words is None:
            return None
        pairs = np.reshape(words[reg.BLOCK_MEANS :], (-1, 2))
        return reg.number(words, reg.BLOCK_SAMPLE, 3), pairs[:, 0] + (pairs[:, 1] >> 8) / 256

    def _record(self, address: int, slots: int, width: int, number: int) -> list[int] | None:
        words = self.read(address + number % slots * width, width)
        return words if reg.number(words, 0, 2) == number else None

    def capture(self, sample: int, channels: int) -> Codes | None:
        """The frames around the alarm at this sample, if the node has them complete."""
        for address in reg.CAPTURES:
            header = self.read(address, reg.CAPTURE_CODES)
            if header[reg.CAPTURE_READY] and reg.number(header, reg.CAPTURE_SAMPLE, 3) == sample:
                words = self.read(address + reg.CAPTURE_CODES, reg.CAPTURE_FRAMES * channels)
                if self.read(address, reg.CAPTURE_CODES) == header:
                    return np.array(words, np.uint16).reshape(-1, channels)
        return None
