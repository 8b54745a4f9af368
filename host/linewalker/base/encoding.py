"""The encoding of a file that does not state it."""

import codecs
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = (
    "cp1252", "utf-8-sig", "cp1251", "cp1250", "gb18030", "cp932", "cp949", "cp950", "cp1253",
    "cp1254", "cp1255", "cp1256", "cp1257", "cp874", "cp850", "cp866", "koi8-r", "mac-roman",
)  # fmt: skip
_BYTES_A_CONTROL = 50  # text has fewer control codes; random bytes have four times as many


def folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold()


def encoding_of(start: bytes, names: Sequence[str]) -> str | None:
    """None for what is no text."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[:2000:2], start[1:2000:2]
    for low, high, encoding in ((even, odd, "utf-16-le"), (odd, even, "utf-16-be")):
        if high.count(0) > len(high) / 2 > low.count(0):
            return encoding
    top = start.rstrip(b"\0")[:2000] or start  # a power cut can leave zeros at the end
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", top)) > len(top) / _BYTES_A_CONTROL:
        return None
    return code_page(start, names)


def code_page(start: bytes, names: Sequence[str]) -> str:
    """UTF-8 if the bytes are that, or else the code page in which most of the names are found."""
    with suppress(UnicodeError):
        codecs.getincrementaldecoder("utf-8")().decode(start)
        return "utf-8-sig"
    foreign = [folded(name) for name in names if not name.isascii()]

    def names_found(encoding: str) -> int:
        text = folded(start.decode(encoding, "replace"))
        return sum(name in text for name in foreign)

    return max(_CODE_PAGES, key=names_found) if foreign else _CODE_PAGES[0]
