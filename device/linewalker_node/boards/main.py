"""Linewalker's main.py. It needs no other file to let a user in, whatever else is broken."""

# mypy: disable-error-code="attr-defined"
# ruff: noqa: E402

import machine

# Before anything else, because a transceiver that is left enabled jams its whole bus.
LOW_PINS = ()  # `flash` fills in the direction pins and the trip's
for pin in LOW_PINS:  # type: ignore[var-annotated]
    machine.Pin(pin, machine.Pin.OUT, value=0)

import select
import sys
import time

import micropython

BOOT_WINDOW_S = 3
MAINTENANCE_S = 120


def interrupted(seconds: int) -> bool:
    """Wait for Ctrl-C from a person or a tool. A 3 among other bytes is a Modbus master's."""
    print(f"Linewalker starts in {seconds} s. Ctrl-C gives the REPL.")
    poller = select.poll()
    poller.register(sys.stdin, select.POLLIN)
    burst, start = b"", time.ticks_ms()
    while time.ticks_diff(time.ticks_ms(), start) < 1000 * seconds:
        if poller.poll(50):
            burst = (burst + sys.stdin.buffer.read(1))[-16:]
            if burst.endswith(b"\r\x03\r"):  # mpremote, whose next byte is for the REPL
                return True
            if burst.endswith(b"start"):
                return False
        elif b"\x03" in burst and max(burst) <= 13 and min(burst) > 0:
            return True
        else:
            burst = b""
    return False


def main() -> None:
    micropython.kbd_intr(-1)
    if interrupted(BOOT_WINDOW_S):
        return
    with open("/linewalker/current") as file:
        folder = "/linewalker/" + file.read().strip()
    sys.path.insert(0, folder)
    from linewalker_node.node import serve

    board = __import__("linewalker_node.boards." + sys.platform, None, None, ("Board",)).Board()
    print("Linewalker is running. This port now speaks Modbus RTU.")
    try:
        serve(board, folder)
    except Exception as error:  # noqa: BLE001
        sys.print_exception(error)
        machine.reset()
    board.release_watchdog()
    if not interrupted(MAINTENANCE_S):
        machine.reset()


if __name__ == "__main__":
    main()
