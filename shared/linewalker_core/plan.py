"""The plan file: what the host designed for one node. See docs/plans.md.

One header line, `LWPLAN <format> <CRC-32 of the body in hex>`, then a JSON body.
"""

import json
from binascii import crc32

from linewalker_core.native import Any

FORMAT = 1
MAX_BYTES = 262144
_MAGIC = b"LWPLAN"

# Why a plan cannot be used; a node shows these in a register.
OK = 0
MISSING = 1
DAMAGED = 2
NEWER = 3
UNSUPPORTED = 4


class PlanError(Exception):
    """Raised with (state, message)."""


def encode(body: dict[str, Any]) -> bytes:
    text = json.dumps(body, separators=(",", ":")).encode()
    return _MAGIC + f" {FORMAT} {crc32(text):08x}\n".encode() + text


def decode(data: bytes) -> dict[str, Any]:
    """The plan's body, with its `checksum` added."""
    if len(data) > MAX_BYTES:
        raise PlanError(DAMAGED, f"a plan is at most {MAX_BYTES} bytes")
    end = data.find(b"\n", 0, 32)
    header = data[: max(end, 0)].split(b" ")
    if len(header) != 3 or header[0] != _MAGIC or not header[1].isdigit():
        raise PlanError(DAMAGED, "this is not a plan")
    version = int(header[1].decode())
    if version > FORMAT:
        raise PlanError(NEWER, f"the plan has format {version}; this version reads {FORMAT}")
    text = data[end + 1 :]
    checksum = crc32(text)
    if version < 1 or header[2] != f"{checksum:08x}".encode():
        raise PlanError(DAMAGED, "the plan's checksum is wrong")
    try:
        body = json.loads(text)
    except (ValueError, RuntimeError):
        body = None
    if not isinstance(body, dict):
        raise PlanError(DAMAGED, "the plan's body is not a JSON object")
    body["checksum"] = checksum
    return body


def load(path: str) -> dict[str, Any]:
    try:
        with open(path, "rb") as file:
            size = file.seek(0, 2)
            file.seek(0)
            data = file.read(min(size, MAX_BYTES + 1))
    except OSError:
        raise PlanError(MISSING, "there is no plan") from None
    return decode(data)
