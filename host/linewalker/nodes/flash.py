"""Installs a bundle on a board, so that the old version works until the new one is whole.

A board has two folders for versions, and a file `current` that names the one in use. Renaming that
file is the only step that changes what the board runs.
"""

import hashlib
import time
import zlib
from base64 import b64encode
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import Any

from linewalker.base.errors import RunError
from linewalker.nodes.budget import heap_taken_from_code
from linewalker.nodes.bundle import HOME, SIGNATURE, build_bundle, machine_code_bytes
from linewalker.nodes.link import NodeLink, Status, require_running
from linewalker.nodes.mpy import MPY_VERSION
from linewalker.nodes.repl import SLOWEST_S, Identity, Repl
from linewalker.nodes.selftest import patience_s, self_test
from linewalker.site.node import Node
from linewalker_core import plan as plans

# The oldest MicroPython of each family that can work, and why no older one does.
_OLDEST = {
    "rp2": (
        (1, 25),
        "a write to flash can hang after a program that used core 1, and older ones also cut off "
        "a reply's last byte or cannot load the firmware",
    ),
    "esp": ((1, 23), "the firmware is compiled wrongly for it"),
}
_ADVISED = "1.26"  # which gives an RP2 a timer that interrupts a garbage collection

_CHUNK = 8192
_TEST_S = 2.0
_RUNNING = b"speaks Modbus RTU."

# If the host vanishes, the timer restarts the board, and with it the old version.
_TOOLS = """
import binascii, deflate, hashlib, io, machine, os, sys
timer = machine.Timer(-1 if sys.platform == "rp2" else 0)
def alive():
    timer.deinit()
    timer.init(mode=machine.Timer.ONE_SHOT, period=60000, callback=lambda _: machine.reset())
def head(path, size):
    try:
        with open(path, "rb") as file:
            return file.read(size)
    except OSError:
        return None
def remove(path):
    if os.stat(path)[0] & 0x4000:
        for name in os.listdir(path):
            remove(path + "/" + name)
        os.rmdir(path)
    else:
        os.remove(path)
def put(path, mode, text):
    alive()
    with open(path, mode) as file:
        file.write(deflate.DeflateIO(io.BytesIO(binascii.a2b_base64(text))).read())
def digest(path):
    with open(path, "rb") as file:
        whole = hashlib.sha256()
        while part := file.read(1024):
            whole.update(part)
    return binascii.hexlify(whole.digest()).decode()
alive()
if "{home}" not in os.listdir("/"):
    os.mkdir("/{home}")
slot = "b" if head("/{home}/current", 1) == b"a" else "a"
if slot in os.listdir("/{home}"):
    remove("/{home}/" + slot)
print((slot, head("/main.py", 64), os.listdir("/")))
"""


def require_supported(identity: Identity) -> None:
    if not identity.board:
        raise RunError(f"a node needs an RP2040, RP2350, ESP32 or ESP32-S3, not {identity.machine}")
    oldest, fault = _OLDEST[identity.board[:3]]
    if identity.version < oldest:
        raise RunError(
            f"this board has MicroPython {identity.release}, and before {oldest[0]}.{oldest[1]} "
            f"{fault}; install {_ADVISED} or later from micropython.org"
        )


def bundle_for(identity: Identity, plan: dict[str, Any], **options: bool) -> dict[str, bytes]:
    """`options` are `build_bundle`'s."""
    require_supported(identity)
    if plan["engine"] == "float" and not identity.has_ulab:
        raise RunError('engine = "float" needs ulab, and this board\'s MicroPython has none')
    architecture = identity.architecture if identity.mpy_version == MPY_VERSION else None
    files = build_bundle(plan, architecture, **options)
    if identity.executable_bytes is not None:
        taken = heap_taken_from_code(plan, identity.data_only_bytes)
        total, largest = (max(free - taken, 0) for free in identity.executable_bytes)
        needed, kernel = machine_code_bytes(files)
        if needed > total or kernel > largest:
            raise RunError(
                f"the firmware has {needed // 1000} kB of machine code, {kernel // 1000} kB "
                f"of it in one piece, and this board has {total // 1000} kB of executable memory "
                f"beside Python's heap, {largest // 1000} kB in one piece; use an RP2 or an S3"
            )
    return files


def install(
    repl: Repl, files: dict[str, bytes], tell: Callable[[str], None] = lambda _: None
) -> str:
    """Copy and verify the files, then switch to them. Returns their folder on the board."""
    slot, old_main, names = repl.run(_TOOLS.format(home=HOME))
    folder = PurePosixPath("/", HOME, slot)
    paths = {folder / name: data for name, data in {**files, "current": slot.encode()}.items()}
    parents = {parent for path in paths for parent in path.parents if parent.is_relative_to(folder)}
    repl.run("\n".join(f"os.mkdir('{parent}')" for parent in sorted(parents)))
    for path, data in paths.items():
        for at in range(0, len(data) or 1, _CHUNK):
            text = b64encode(zlib.compress(data[at : at + _CHUNK], 9, wbits=12))
            repl.run(f"put('{path}', '{'ab' if at else 'wb'}', {text!r})")
    digests = repl.run(f"print([digest(path) for path in {list(map(str, paths))}])")
    for (path, data), digest in zip(paths.items(), digests, strict=True):
        if digest != hashlib.sha256(data).hexdigest():
            raise RunError(f"{path} was damaged on its way to the board, which is as it was")
    switch = [f"os.rename('{folder}/current', '/{HOME}/current')"]
    if old_main is not None and not old_main.startswith(SIGNATURE):
        kept = next(
            name for n in range(len(names) + 1) if (name := f"main.old{n or ''}") not in names
        )
        switch.append(f"os.rename('/main.py', '/{kept}')")
        tell(f"The board had another main.py, which is now {kept}.")
    repl.run("\n".join([*switch, f"os.rename('{folder}/main.py', '/main.py')", "timer.deinit()"]))
    return str(folder)


def flash(
    repl: Repl, files: dict[str, bytes], tell: Callable[[str], None] = lambda _: None
) -> None:
    """Install, restart, and wait until the firmware runs."""
    try:
        install(repl, files, tell)
    except BaseException:
        repl.restart()
        raise
    repl.restart()
    said, deadline = b"", time.monotonic() + SLOWEST_S
    while _RUNNING not in said:
        said += repl.read_until(b"\n", 1)
        if said.endswith(b"gives the REPL.\r\n"):
            repl.skip_window()
        if time.monotonic() > deadline or (b"Traceback" in said and said.endswith(b">>> ")):
            words = " ".join(said.decode(errors="replace").split())[-400:]
            raise RunError(f"the firmware was copied but does not start; the board said: {words}")


def on_usb(node: Node) -> Node:
    """A board's own port has these settings, whatever its RS-485 link has."""
    return node.model_copy(update={"baud": 115200, "parity": "none", "stop_bits": 1})


def confirm(port: str, node: Node, files: dict[str, bytes]) -> tuple[Status, list[str]]:
    """Ask the node whether it runs this bundle's plan. Also returns what its self-test finds."""
    deadline = time.monotonic() + SLOWEST_S
    timeout_s = 1.0
    while True:
        timeout_s *= 2  # an emulated board can be very slow
        with NodeLink(port, node, timeout_s) as link:
            try:
                link.status()
            except RunError:
                if time.monotonic() > deadline:
                    raise
                continue
            status = require_running(link)
        if status.plan_checksum != plans.decode(files["plan.lwp"])["checksum"]:
            raise RunError(f"unit {node.unit} on {port} runs another plan than the one just copied")
        with NodeLink(port, node, patience_s(port, node)) as link:
            return status, self_test(link, _TEST_S).problems
