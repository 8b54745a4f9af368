"""Gives an emulated board its files at once, where flashing them would take half a minute."""

import json

from linewalker.nodes.repl import Repl
from linewalker_hil.emulator.pico import Pico

FOLDER = "/preloaded"

_FLASH = 0x10000000
_SPARE = 0xC00000  # beyond the flash of any Pico

_FREE = "import gc; gc.collect(); print(gc.mem_free())"
_MOUNT = """
import io, json, os, sys, uctypes
class FlashFile(io.IOBase):
    def __init__(self, address, length):
        self.rest = memoryview(uctypes.bytearray_at(address, length))
    def ioctl(self, request, _):
        return 255 if request == 11 else 0  # the size to read at a time
    def readinto(self, buffer):
        count = min(len(buffer), len(self.rest))
        buffer[:count], self.rest = self.rest[:count], self.rest[count:]
        return count
class Files:
    places = json.loads(uctypes.bytes_at({address}, {length}))
    def mount(self, *_):
        pass
    def stat(self, path):
        if path not in self.places:
            raise OSError(2)
        return (0x8000 if self.places[path] else 0x4000, 0, 0, 0, 0, 0, 0, 0, 0, 0)
    def open(self, path, mode):
        self.stat(path)
        if "kernel" in path:  # too large to be in the heap twice
            return FlashFile(*self.places[path])
        return io.BytesIO(uctypes.bytes_at(*self.places[path]))
os.mount(Files(), "{folder}")
sys.path.insert(0, "{folder}")
"""


def preload(pico: Pico, repl: Repl, files: dict[str, bytes]) -> int:
    """The files can be read and imported from `FOLDER`, until the board is reset.

    Returns the bytes of heap that this takes, and that flashed files would not.
    """
    places: dict[str, tuple[int, int] | None] = {}
    image = bytearray()
    for name, data in files.items():
        places[f"/{name}"] = (_FLASH + _SPARE + len(image), len(data))
        places[f"/{name}".rpartition("/")[0]] = None
        image += data
    index = json.dumps(places).encode()
    address = _FLASH + _SPARE + len(image)
    image += index

    def write() -> None:
        pico.mcu.flash[_SPARE : _SPARE + len(image)] = image

    pico.call(write)
    before = repl.run(_FREE)
    repl.run(_MOUNT.format(address=address, length=len(index), folder=FOLDER))
    return before - repl.run(_FREE)
