"""The real firmware as a program, with a pipe for its converter and a pty for its serial port."""

import os
import select
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from importlib.util import find_spec
from pathlib import Path

from linewalker.base.errors import RunError
from linewalker.nodes.bundle import copy_firmware, known_answer
from linewalker.nodes.converter import Codes
from linewalker_core import plan as plans
from linewalker_hil.rig import STALL_S
from linewalker_hil.terminal import open_pty

_MAIN = """
import sys
from linewalker_node.boards.simulated import main
main(int(sys.argv[1]), int(sys.argv[2]))
"""


def micropython_command() -> list[str] | None:
    """How to start MicroPython, where its wheel is installed."""
    return [sys.executable, "-m", "micropython_unix"] if find_spec("micropython_unix") else None


class NodeProcess(ExitStack):
    """`port` is the path of its serial port. Without MicroPython it runs under CPython."""

    def __init__(self, plan: bytes, *, cpython: bool = False) -> None:
        super().__init__()
        command = (None if cpython else micropython_command()) or [sys.executable]
        with ExitStack() as stack, ExitStack() as handed_over:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="linewalker-")))
            copy_firmware(folder)
            (folder / "plan.lwp").write_bytes(plan)
            with suppress(plans.PlanError, LookupError, TypeError, ValueError):  # a spoilt plan
                for name, data in known_answer(plans.decode(plan), plan).items():
                    (folder / name).write_bytes(data)
            (folder / "main.py").write_text(_MAIN)
            link, far_end = open_pty()
            samples, self._converter = os.pipe()
            os.set_blocking(samples, False)
            for fd in (link, samples):
                handed_over.callback(os.close, fd)
            stack.callback(os.close, far_end)
            stack.callback(os.close, self._converter)
            self.port = os.ttyname(far_end)
            self._log, self._trip_pin = folder / "output", folder / "trip.pin"
            self._process = subprocess.Popen(
                [*command, str(folder / "main.py"), str(samples), str(link)],
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=handed_over.enter_context(self._log.open("wb")),
                stderr=subprocess.STDOUT,
                pass_fds=(samples, link),
                start_new_session=True,
            )
            stack.callback(self._process.wait)
            stack.callback(self._process.kill)
            self.push(stack.pop_all())

    def send(self, codes: Codes) -> None:
        """Hand over frames, waiting while the node is behind."""
        data = codes.astype("<u2").tobytes()
        frame = 2 * codes.shape[1]
        # Writes up to this size are atomic, so the node never sees part of a frame.
        size = select.PIPE_BUF // frame * frame
        try:
            for at in range(0, len(data), size):
                if not select.select([], [self._converter], [], STALL_S)[1]:
                    raise RunError("the node has stopped taking samples")
                os.write(self._converter, data[at : at + size])
        except BrokenPipeError:
            self._process.wait()
        self.check()

    def is_tripped(self) -> bool:
        return not self._trip_pin.read_bytes().endswith(b"1")

    def check(self) -> None:
        if self._process.poll() is not None:
            raise RunError(f"the node's program ended: {self._log.read_text().strip()}")
