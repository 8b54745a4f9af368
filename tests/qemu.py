"""Runs machine code from a .mpy file under qemu-user, with no toolchain and no MicroPython.

A small ELF file holds the code, a list of calls, and their buffers. Its program makes each call and
then prints its memory. Of MicroPython's function table it has only what integer viper code uses.
"""

import shutil
import struct
import subprocess

from linewalker.nodes.thumb.assembler import Assembler, If, Label, Op
from peers import require

_TEXT, _DATA = 0x400000, 0x500000
_CALL = struct.Struct("<6I")  # a function, its four arguments, and its result
# Places in py/nativeglue.h's table. Swapping globals gives back the 0 that stands for them here.
_TO_NATIVE, _TO_OBJECT, _SWAP_GLOBALS, _FLOOR_DIVIDE = 3, 4, 5, 46


def _xtensa():
    def words(*instructions):
        return b"".join(word.to_bytes(3, "little") for word in instructions)

    def immediate(op, t, s, value):
        return value << 16 | op << 12 | s << 8 | t << 4 | 2

    def registers(op, r, s, t):
        return op << 16 | r << 12 | s << 8 | t << 4

    load, store, move, add = 2, 6, 10, 12
    entry, back, syscall, xor = 0x004136, 0x000090, 0x005000, 0x30
    base = immediate(move, 3, 0, _DATA >> 20), registers(0x01, 3, 3, 32 - 20)
    loop = [immediate(load, 9 + i, 2, i) for i in range(1, 5)]
    loop += [0x0008E0, immediate(store, 10, 2, 5), immediate(add, 2, 2, _CALL.size)]
    loop += [immediate(load, 8, 2, 0)]
    loop += [0x856 | (-3 * len(loop) - 4 & 0xFFF) << 12]
    start = [*base, immediate(add, 2, 3, 4), immediate(load, 8, 2, 0)]
    write = immediate(move, 2, 0, 13), immediate(move, 6, 0, 1), immediate(load, 4, 3, 0), syscall
    leave = immediate(move, 2, 0, 118), immediate(move, 6, 0, 0), syscall
    flip = registers(xor, 2, 2, 4)
    divide = entry, registers(0x31, 4, 15, 2), flip, registers(0xD2, 2, 2, 3), flip, back
    return words(*start, *loop, *write, *leave), words(entry, back), words(*divide)


def _riscv():
    def words(*instructions):
        return struct.pack(f"<{len(instructions)}I", *instructions)

    def immediate(op, kind, d, s, value):
        return (value & 0xFFF) << 20 | s << 15 | kind << 12 | d << 7 | op

    def load(d, s, offset):
        return immediate(0x03, 2, d, s, offset)

    def add(d, s, value):
        return immediate(0x13, 0, d, s, value)

    calls, base, a0, a1, a2, a7, t0 = 26, 27, 10, 11, 12, 17, 5
    back, ecall = 0x8067, 0x73
    loop = [load(a0 + i, calls, 4 + 4 * i) for i in range(4)] + [immediate(0x67, 0, 1, t0, 0)]
    loop += [a0 << 20 | calls << 15 | 2 << 12 | 20 << 7 | 0x23, add(calls, calls, _CALL.size)]
    loop += [load(t0, calls, 0)]
    loop += [0xFE0290E3]  # bnez t0, back by these eight
    start = [_DATA | base << 7 | 0x37, add(calls, base, 4), load(t0, calls, 0)]
    write = add(a0, 0, 1), add(a1, base, 0), load(a2, base, 0), add(a7, 0, 64), ecall
    leave = add(a0, 0, 0), add(a7, 0, 93), ecall
    flip = t0 << 20 | a0 << 15 | 4 << 12 | a0 << 7 | 0x33
    divide = immediate(0x13, 5, t0, a0, 0x400 | 31), flip, 0x02B54533, flip, back
    return words(*start, *loop, *write, *leave), words(back), words(*divide)


def _thumb():
    main, divide, loop, back = Assembler(), Assembler(), Label(), 0x4770
    main.set(4, _DATA + 4)
    main.load(5, 4, 0)
    main.place(loop)
    for i in range(4):
        main.load(i, 4, 1 + i)
    main.emit(0x4780 | 5 << 3)  # blx r5
    main.store(0, 4, 5)
    main.add_small(4, _CALL.size)
    main.load(5, 4, 0)
    main.compare_byte(5, 0)
    main.branch(loop, If.NE)
    main.set(1, _DATA)
    main.load(2, 1, 0)
    for first, call in ((1, 4), (0, 1)):  # write, then exit
        main.set_byte(0, first)
        main.set_byte(7, call)
        main.emit(0xDF00)
    divide.shift_right(2, 0, 31)
    divide.op(Op.XOR, 0, 2)
    divide.emit(0xFB90), divide.emit(0xF0F1)  # sdiv r0, r0, r1
    divide.op(Op.XOR, 0, 2)
    codes = main.halfwords(), [back], [*divide.halfwords(), back]
    return tuple(struct.pack(f"<{len(code)}H", *code) for code in codes)


# The command; ELF's machine and flags; the bit that a code address has; the program and its stubs.
# QEMU 7.2 aborts on a Cortex-M33, and a Cortex-A15 runs the same Thumb-2 instructions.
PROCESSORS = {
    "xtensawin": (["qemu-xtensa", "-cpu", "dc233c"], 94, 0, 0, _xtensa),
    "rv32imc": (["qemu-riscv32"], 243, 1, 0, _riscv),
    "armv7m": (["qemu-arm", "-cpu", "cortex-a15"], 40, 0x05000000, 1, _thumb),
}


class _Segment(bytearray):
    def __init__(self, address):
        self.address = address

    def put(self, data):
        at = len(self)
        self.extend(bytes(data).ljust(-(-len(bytes(data)) // 4) * 4, b"\0"))
        return self.address + at

    def put_words(self, words):
        return self.put(struct.pack(f"<{len(words)}I", *(w & 0xFFFFFFFF for w in words)))


def run_calls(architecture, calls, folder):
    """Each call is (code, convention, arguments). Gives each one's result and its buffers after.

    An argument is an integer or bytes. The convention is "viper", "registers" or "listed".
    """
    command, machine, flags, bit, programs = PROCESSORS[architecture]
    require(shutil.which(command[0]), "qemu-user")
    text, data = _Segment(_TEXT), _Segment(_DATA)
    entry, same, divide = (text.put(code) | bit for code in programs())
    addresses = {code: text.put(code) | bit for code in {call[0] for call in calls}}
    data.put(bytes(8 + _CALL.size * len(calls)))
    stubs = {_TO_NATIVE: same, _TO_OBJECT: same, _SWAP_GLOBALS: same, _FLOOR_DIVIDE: divide}
    table = data.put_words([stubs.get(i, 0) for i in range(_FLOOR_DIVIDE + 1)])
    # A function's context leads to its module's constants, one of which is the table.
    function = data.put_words([0, data.put_words([0, 0, 0, data.put_words([table] * 256)]), 0, 0])
    buffers = []
    for i, (code, convention, arguments) in enumerate(calls):
        places = {id(a): data.put(a) for a in arguments if not isinstance(a, int)}
        buffers.append([(places[id(a)] - _DATA, len(a)) for a in arguments if id(a) in places])
        words = [places.get(id(a), a) for a in arguments]
        if convention != "registers":
            listed = data.put_words(words)
            words = (
                [function, len(words), 0, listed] if convention == "viper" else [listed, 0, 0, 0]
            )
        _CALL.pack_into(data, 4 + _CALL.size * i, addresses[code], *words, 0)
    struct.pack_into("<I", data, 0, len(data))

    ident = b"\x7fELF\1\1\1"
    head = struct.pack(
        "<16sHHIIIIIHHHHHH", ident, 2, machine, 1, entry, 52, 0, flags, 52, 32, 2, 0, 0, 0
    )
    body = b""
    for segment in (text, data):
        sizes = [len(segment)] * 2
        head += struct.pack("<8I", 1, 4096 + len(body), *[segment.address] * 2, *sizes, 7, 4096)
        body += segment + bytes(-len(segment) % 4096)
    program = folder / f"{architecture}.elf"
    program.write_bytes(head.ljust(4096, b"\0") + body)
    program.chmod(0o755)
    done = subprocess.run([*command, program], capture_output=True, timeout=60, cwd=folder)
    assert (done.returncode, len(done.stdout)) == (0, len(data)), done.stderr[-500:]
    return [
        (
            struct.unpack_from("<i", done.stdout, _CALL.size * (i + 1))[0],
            [done.stdout[at : at + size] for at, size in spans],
        )
        for i, spans in enumerate(buffers)
    ]
