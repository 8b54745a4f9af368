"""Models, engines and formats that run unchanged on MicroPython and CPython."""
