"""Runs the command in children of one process, which has loaded the slow outside libraries.

Each child loads our own code afresh, and ends as a program does. A request is a line of JSON.
"""

import gc
import importlib
import json
import os
import runpy
import signal
import sys

LIBRARIES = "numba pandas pydantic.main rich.console scipy.optimize scipy.signal typer"

if __name__ == "__main__":
    gc.disable()
    for name in LIBRARIES.split():
        importlib.import_module(name)
    sys.modules["numba"].core.registry.cpu_target.target_context.refresh()
    gc.freeze()
    gc.enable()
    for line in sys.stdin:
        if child := os.fork():
            print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
            continue
        sys.argv[1:], folder, environment, streams, limit_s = json.loads(line)
        signal.alarm(limit_s)
        os.chdir(folder)
        os.environ.clear()
        os.environ.update(environment)
        for number, path in enumerate([os.devnull, *streams]):
            os.dup2(os.open(path, os.O_RDWR), number)
        runpy.run_module("linewalker_tools", run_name="__main__", alter_sys=True)
        break
