"""Reads TOML files into validated tables, with errors that name the place and the cause."""

import codecs
import re
import tomllib
import unicodedata
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PrivateAttr,
    ValidationError,
    model_validator,
)
from pydantic_core import ErrorDetails

from linewalker.base.errors import InputError, suggest
from linewalker.base.units import to_si

MAX_BYTES = 2_000_000
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]|[\x81\x83\x8d\x8f\x90\x9d]")


class Misplaced(ValueError):
    """An error, raised while validating a table, about a key at `path` below it."""

    def __init__(self, path: tuple[str | int, ...], cause: str) -> None:
        super().__init__(cause)
        self.path = path


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        if isinstance(data, dict):
            known = [field.alias or name for name, field in cls.model_fields.items()]
            for key in data:
                if key not in known:
                    raise Misplaced((key,), f"unknown key; {suggest(key, known)}")
        return data


class FileTable(Table):
    """The top of a file."""

    _path: Path | None = PrivateAttr(default=None)

    def model_post_init(self, context: Any) -> None:
        self._path = (context or {}).get("path")


def si(unit: str, *, difference: bool = False) -> BeforeValidator:
    """For `Annotated[float, si("m")]`: a string with a unit, kept as a number in `unit`."""
    return BeforeValidator(lambda text: to_si(text, unit, difference=difference))


def one_of(*choices: str) -> BeforeValidator:
    def check(word: object) -> object:
        if word not in choices:
            raise ValueError(f'"{word}" is not known here; {suggest(str(word), choices)}')
        return word

    return BeforeValidator(check)


def readable_format(newest: int) -> AfterValidator:
    def check(version: int) -> int:
        if not 1 <= version <= newest:
            raise ValueError(
                f"this version of Linewalker reads formats up to {newest}, not {version}"
            )
        return version

    return AfterValidator(check)


def _name(text: str) -> str:
    text = text.strip()
    if not text or len(text) > 100 or not text.replace("\u200d", "").isprintable():
        raise ValueError("a name has 1 to 100 printable characters")
    return text


Name = Annotated[str, AfterValidator(_name)]
Length = Annotated[float, si("m"), Field(gt=0)]
Duration = Annotated[float, si("s"), Field(gt=0)]
Instant = Annotated[float, si("s"), Field(ge=0)]
Pressure = Annotated[float, si("Pa"), Field(gt=0)]
Temperature = Annotated[float, si("K"), Field(gt=0)]
Fraction = Annotated[float, si("%")]


def _not_zero(number: float) -> float:
    if not number:
        raise ValueError("cannot be 0")
    return number


Gain = Annotated[float, AfterValidator(_not_zero)]

T = TypeVar("T", bound=Table)


def require_unique(names: list[str], path: tuple[str, ...], key: str = "name") -> None:
    """Logs are matched whatever their letter case, so names must differ by more than that."""
    seen: set[str] = set()
    for i, name in enumerate(names):
        if name.casefold() in seen:
            raise Misplaced((*path, i, key), f'"{name}" is used twice')
        seen.add(name.casefold())


def read_table(path: Path, model: type[T]) -> T:
    return checked_table(path, read_toml(path), model)


def checked_table(path: Path | None, data: dict[str, Any], model: type[T]) -> T:
    try:
        return model.model_validate(data, context={"path": path})
    except ValidationError as error:
        raise _explain(path, data, error.errors()[0]) from None


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(path, None, f"cannot be read: {error.strerror}") from None
    if len(raw) > MAX_BYTES:
        raise InputError(path, None, f"is larger than the limit of {MAX_BYTES // 10**6} MB")
    try:
        text = unicodedata.normalize("NFC", _decode(path, raw))
        # Text copied from a web page has no-break spaces.
        return tomllib.loads(re.sub("[\xa0\u202f]", " ", re.sub(r"\r\n?", "\n", text)))
    except (tomllib.TOMLDecodeError, UnicodeError) as error:
        match = re.fullmatch(r"(.*) \(at (.*)\)", str(error), re.DOTALL)
        cause, place = match.groups() if match else (str(error), None)
        raise InputError(path, place, f"not valid TOML: {cause}") from None
    except (RecursionError, ValueError):
        raise InputError(path, None, "a value is too long or too deeply nested") from None


def _decode(path: Path, raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    with suppress(UnicodeDecodeError):
        return raw.decode("utf-8-sig")
    # Windows' Western code page shows as lone accents and ° µ ² ³. Any other would garble names.
    for number, line in enumerate(raw.splitlines(), 1):
        if _NOT_WESTERN.search(line.partition(b"# ")[0]):
            raise InputError(path, f"line {number}", "is not UTF-8; save the file as UTF-8")
    return raw.decode("cp1252", "replace")


def _explain(path: Path | None, data: Any, error: ErrorDetails) -> InputError:
    location = error["loc"]
    raised = error.get("ctx", {}).get("error")
    if isinstance(raised, Misplaced):
        location += raised.path
    if raised is not None:
        cause = str(raised)
    elif error["type"] == "missing":
        cause = "this key is required"
    elif error["type"] in ("model_type", "dict_type"):
        cause = "should be a table"
    elif error["type"] in ("list_type", "tuple_type"):
        cause = "should be a list (write a list of tables with [[double brackets]])"
    else:
        cause = (
            error["msg"]
            .removeprefix("Input ")
            .removeprefix("List ")
            .replace(" after validation", "")
        )
    return InputError(path, _place(data, location), cause)


def _place(data: Any, location: tuple[str | int, ...]) -> str:
    """Such as `feed.branch "s2".length`, or `fault #2.start` where a table has no name."""
    place = ""
    for key in location:
        try:
            data = data[key]
        except (LookupError, TypeError):
            data = None
        if isinstance(key, str):
            place += f".{key[:100]}"
        elif isinstance(data, dict) and isinstance(data.get("name"), str):
            place += f' "{data["name"][:100]}"'
        else:
            place += f" #{key + 1}"
    return place.removeprefix(".")
