"""A simulated RS-485 bus: one serial port for several units, with the faults that buses have."""

import os
import random
import select
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from linewalker.base.errors import InputError
from linewalker.sources.modbus.frames import is_intact
from linewalker_hil.terminal import open_pty

_SILENT_BYTES = 3.5  # that end a frame


class PortLink:
    """A name for a pty, as udev gives one to an adapter."""

    def __init__(self, link: Path, port: str) -> None:
        self._link, self._port = link, port
        # A killed run leaves its link behind, pointing at a pty that is gone or is now ours.
        if link.is_symlink() and (not link.exists() or _held_here(link)):
            link.unlink()
        try:
            link.symlink_to(port)
        except OSError as error:
            cause = f"cannot become the serial port: {error.strerror}"
            raise InputError(link, None, cause) from None

    def close(self) -> None:
        if self._link.is_symlink() and str(self._link.readlink()) == self._port:
            self._link.unlink()


def _held_here(link: Path) -> bool:
    if not link.is_char_device():
        return False
    for fd in Path("/dev/fd").iterdir():
        with suppress(OSError):
            if int(fd.name) > 2 and os.fstat(int(fd.name)).st_rdev == link.stat().st_rdev:
                return True
    return False


class Wire(AbstractContextManager["Wire"]):
    """`link` becomes the master's port; `ports` gives each unit's own.

    Set `corrupt` to the share of frames, both ways, in which a bit flips; `latency_s` to delay
    every reply; `jitter_s` to delay each frame by up to so long more; `byte_s` to make bytes take
    their time; and put units in `dead` to cut them off.
    """

    def __init__(self, link: Path, ports: Mapping[int, str], seed: int = 0) -> None:
        self.port = str(link)
        self.corrupt = 0.0
        self.latency_s = self.jitter_s = self.byte_s = 0.0
        self.dead: set[int] = set()
        self.corrupted = 0
        self._link = link
        self._random = random.Random(seed)
        self._lock = threading.Lock()
        self._units: dict[int, int] = {}
        self._adapter: tuple[int, int, PortLink] | None = None
        self._delays: list[float | None] = []
        self._travelling: list[tuple[float, bytes]] = []
        self._asked: list[tuple[float, bytes]] = []
        self._free_at = 0.0  # when the last frame has left the wire
        self._held: list[bytes] = []
        self._stopped = False
        for unit, port in ports.items():
            self.attach(unit, port)
        self.replug()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def __exit__(self, *_: object) -> None:
        self._stopped = True
        self._thread.join()
        self.unplug()
        for fd in self._units.values():
            os.close(fd)

    @contextmanager
    def sound(self) -> Iterator[None]:
        """Meanwhile, no frame is spoiled or delayed."""
        faults = self.corrupt, self.latency_s, self.jitter_s, self.byte_s
        self.corrupt = self.latency_s = self.jitter_s = self.byte_s = 0.0
        try:
            yield
        finally:
            self.corrupt, self.latency_s, self.jitter_s, self.byte_s = faults

    def attach(self, unit: int, port: str) -> None:
        """Connect a unit, or its successor after a restart."""
        with self._lock:
            if unit in self._units:
                os.close(self._units[unit])
            self._units[unit] = os.open(port, os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)

    def unplug(self) -> None:
        with self._lock:
            if self._adapter:
                near, far, name = self._adapter
                name.close()
                os.close(near)
                os.close(far)
            self._adapter = None

    def replug(self) -> None:
        self.unplug()
        with self._lock:
            near, far = open_pty()
            self._adapter = near, far, PortLink(self._link, os.ttyname(far))

    def delay_reply(self, seconds: float | None = None) -> None:
        """Make the next reply late by so long or, with no time given, until `release`."""
        with self._lock:
            self._delays.append(seconds)

    def release(self) -> bool:
        """Deliver what is held, if anything, at the worst moment: just after the next request."""
        with self._lock:
            self._travelling += [(float("inf"), reply) for reply in self._held]
            held, self._held = self._held, []
        return bool(held)

    def _run(self) -> None:
        while not self._stopped:
            with self._lock:
                fds = [*self._units.values(), *(self._adapter or ())[:1]]
                due = min((at for at, _ in self._travelling + self._asked), default=float("inf"))
            # Another thread may close a port at any time.
            with suppress(OSError):
                ready = select.select(fds, [], [], min(max(due - time.monotonic(), 0), 0.05))[0]
                with self._lock:
                    for fd in ready:
                        self._carry(fd)
                    while self._asked and self._asked[0][0] <= time.monotonic():
                        self._request(self._asked.pop(0)[1])
                    self._deliver()

    def _carry(self, fd: int) -> None:
        if self._adapter and fd == self._adapter[0]:
            request = os.read(fd, 4096)
            self._asked.append((self._arrival(request), request))
        for unit in [unit for unit, port in self._units.items() if port == fd]:
            try:
                reply = os.read(fd, 4096)
            except BlockingIOError:
                continue
            except OSError:
                reply = b""
            if not reply:
                os.close(self._units.pop(unit))
            elif unit not in self.dead:
                delay_s = self._delays.pop(0) if self._delays else self.latency_s
                if delay_s is None:
                    self._held.append(reply)
                else:
                    self._travelling.append((self._arrival(reply) + delay_s, self._spoil(reply)))

    def _arrival(self, frame: bytes) -> float:
        """Frames keep their order."""
        jitter_s = self._random.uniform(0, self.jitter_s) if self.jitter_s else 0.0
        start = max(time.monotonic() + jitter_s, self._free_at)
        self._free_at = start + (len(frame) + _SILENT_BYTES) * self.byte_s
        return self._free_at

    def _request(self, frame: bytes) -> None:
        self._travelling = [(0 if at == float("inf") else at, r) for at, r in self._travelling]
        self._deliver()
        frame = self._spoil(frame)
        # Every unit hears every byte, but waking them all for another's frame only costs time.
        intact = is_intact(frame)
        for unit, fd in self._units.items():
            if unit not in self.dead and not (intact and frame[0] not in (0, unit)):
                with suppress(OSError):
                    os.write(fd, frame)

    def _deliver(self) -> None:
        now = time.monotonic()
        arrived = b"".join(reply for at, reply in self._travelling if at <= now)
        self._travelling = [(at, reply) for at, reply in self._travelling if at > now]
        if arrived and self._adapter:
            os.write(self._adapter[0], arrived)

    def _spoil(self, frame: bytes) -> bytes:
        if not frame or self._random.random() >= self.corrupt:
            return frame
        self.corrupted += 1
        spoiled = bytearray(frame)
        spoiled[self._random.randrange(len(frame))] ^= 1 << self._random.randrange(8)
        return bytes(spoiled)
