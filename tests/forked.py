"""Runs the command in children of one process, which has loaded what is slow to load.

Each child ends as a program does. A request is a line of JSON.
"""

import gc
import importlib
import json
import os
import runpy
import signal
import sys

LOADED = "linewalker_tools.cli linewalker.kinds.table numba pandas scipy.optimize scipy.signal"

if __name__ == "__main__":
    gc.disable()
    for name in LOADED.split():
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
