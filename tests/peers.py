"""The outside programs and data that tests run against."""

import atexit
import json
import os
import re
import shutil
import subprocess
import sys
import threading
from functools import cache
from pathlib import Path
from tempfile import NamedTemporaryFile

import pytest

from linewalker.nodes.bundle import copy_firmware
from linewalker_hil.process import micropython_command

ROOT = Path(__file__).parents[1]
ULAB = ROOT / "node_modules/@micropython/micropython-webassembly-pyscript"
LIMIT_S = 300
_FORKING = threading.Lock()

# The start of a MicroPython script that feeds a file of codes to a pipeline.
PIPELINE_SCRIPT = """
import gc, json, micropython
from array import array
from linewalker_core import plan as plans, registers
from linewalker_node.pipeline import Pipeline

def feed(file, frame, pipeline):
    while file.readinto(frame):
        pipeline.ring.put(frame)
        pipeline.drain(32)

status = array("H", [0] * registers.STATUS_WORDS)
"""


def require(found, what):
    """Skip without it, except in CI."""
    if not found:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed")
    return found


def public_data(name):
    """Public records are kept beside the project, not in it."""
    path = Path(os.environ.get("LINEWALKER_DATA", ROOT.parent / "shared/data")) / name
    if not path.exists():
        pytest.skip(f"the public record {name} is absent; set LINEWALKER_DATA")
    return path


def _run_script(command, folder, script):
    if not (folder / "linewalker_core").exists():
        copy_firmware(folder)
    (folder / "script.py").write_text(script)
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=LIMIT_S)
    said = (done.stdout + done.stderr)[-3000:]
    assert done.returncode == 0 and "Traceback" not in said, said
    return json.loads(done.stdout.splitlines()[-1])


def on_micropython(folder, script):
    """Run a script in `folder`, with the firmware importable, and parse the JSON that it prints."""
    command = require(micropython_command(), "MicroPython")
    return _run_script([*command, str(folder / "script.py")], folder, script)


def on_cpython(folder, script):
    return _run_script([sys.executable, "script.py"], folder, script)


def on_ulab(folder, script):
    require(shutil.which("node") and ULAB.exists(), "MicroPython with ulab")
    # The WebAssembly build has no viper or native code, whose functions are also plain Python.
    copy_firmware(folder)
    for path in folder.glob("linewalker_*/*.py"):
        path.write_text(re.sub(r"@micropython\.(viper|native)\n", "\n", path.read_text()))
    return _run_script(["node", ROOT / "tests/ulab.mjs", ULAB], folder, script)


@cache
def _forker():
    command = [sys.executable, "-P", ROOT / "tests/forked.py"]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    atexit.register(process.communicate)
    return process


def linewalker(*arguments, cwd=None, fresh=False):
    """The command, as a process of its own. Only a `fresh` one loads the libraries again."""
    words = list(map(str, arguments))
    if fresh or sys.platform != "linux":
        command = [sys.executable, "-m", "linewalker_tools", *words]
        return subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=LIMIT_S)
    with _FORKING, NamedTemporaryFile("r") as out, NamedTemporaryFile("r") as err:
        request = words, str(Path(cwd or ".").resolve()), dict(os.environ), (out.name, err.name)
        print(json.dumps([*request, LIMIT_S]), file=_forker().stdin, flush=True)
        status = int(_forker().stdout.readline())
        return subprocess.CompletedProcess(words, status, out.read(), err.read())


def linewalker_json(*arguments, **keys):
    done = linewalker(*arguments, "--json", **keys)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)
