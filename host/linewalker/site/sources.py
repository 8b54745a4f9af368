"""The tables of [monitor] that say where the host reads channels itself."""

import re
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, model_validator

from linewalker.site.log import Code, UnitText, Zone
from linewalker.site.secrets import Secret
from linewalker.site.tables import Duration, Gain, Instant, Misplaced, Name, Table, one_of
from linewalker.site.wiring import BYTE_ORDERS, Baud, Parity

# struct's letter for each type of number.
NUMBER_TYPES = {
    "float32": "f",
    "float64": "d",
    "int16": "h",
    "uint16": "H",
    "int32": "i",
    "uint32": "I",
    "int64": "q",
    "uint64": "Q",
}
OPCUA_POLICIES = ("Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss")

_Text = Annotated[str, Field(min_length=1, max_length=1000)]
_Pause = Annotated[Instant, Field(le=10)]
_NODE_ID = re.compile(r"(ns=\d{1,5};|nsu=[^;]+;)?(i=\d{1,10}(\[[\d,]+\])*|[sgb]=.+)")


def split_address(text: str) -> tuple[str, int]:
    match = re.fullmatch(r"(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9._-]+)):([0-9]{1,5})", text.strip())
    if not match or int(match[3]) > 65535:
        raise ValueError(f'"{text[:100]}" is not HOST:PORT, such as 127.0.0.1:8080')
    return match[1] or match[2], int(match[3])


def _address(text: str) -> str:
    split_address(text)
    return text


def _url(*schemes: str) -> AfterValidator:
    def check(text: str) -> str:
        if "@" in text.partition("//")[2].partition("/")[0]:
            raise ValueError("give the login as username and password, not in the URL")
        parts = urlsplit(text)
        if parts.scheme not in schemes or not parts.hostname or parts.port == 0:
            raise ValueError(f"should be {' or '.join(f'{s}://HOST:PORT' for s in schemes)}")
        return text

    return AfterValidator(check)


def _node_id(text: str) -> str:
    if not _NODE_ID.fullmatch(text):
        raise ValueError(f'"{text[:100]}" is not a node id, such as "ns=2;s=PT101"')
    return text


def _topic(text: str) -> str:
    if set(text) & set("+#") or not text.isprintable():
        raise ValueError("a topic here has printable characters, and no + or #")
    return text


_Topic = Annotated[_Text, AfterValidator(_topic)]


class BusSettings(Table):
    """A serial port or a Modbus TCP gateway. The line's settings are its first node's, if any."""

    name: Name
    port: Annotated[str, Field(min_length=1)] | None = None
    gateway: Annotated[str, AfterValidator(_address)] | None = None
    nodes: list[Name] = []
    baud: Baud | None = None
    parity: Parity | None = None
    stop_bits: Literal[1, 2] | None = None
    timeout: Annotated[Duration, Field(le=60)] = 0.5
    pause: _Pause = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.port is None) == (self.gateway is None):
            raise ValueError("a bus has either a port or a gateway")
        return self


class Point(Table):
    """One channel of a source. Its reading is scale * number + offset, in `unit` or its own."""

    channel: Name
    unit: UnitText | None = None
    scale: Gain = 1.0
    offset: float = 0.0
    no_value: list[int | float] = []


class Register(Point):
    address: Annotated[int, Field(ge=0, le=65532, strict=True)]
    table: Annotated[str, one_of("input", "holding")] = "input"
    type: Annotated[str, one_of(*NUMBER_TYPES)] = "float32"
    order: Annotated[str, one_of(*BYTE_ORDERS)] = "ABCD"


class Variable(Point):
    node: Annotated[_Text, AfterValidator(_node_id)]


class Topic(Point):
    """The fields are paths in a JSON payload, from the object that has the values of `match`."""

    topic: _Topic
    match: dict[_Text, str | int | float | bool] = {}
    field: _Text | None = None
    time_field: _Text | None = None
    quality_field: _Text | None = None
    good: list[Code] = []


class _Polled(Table):
    name: Name
    every: Annotated[Duration, Field(ge=0.05)] = 1.0


class Instrument(_Polled):
    unit: Annotated[int, Field(ge=0, le=255, strict=True)]
    bus: Name | None = None
    pause: _Pause = 0.0
    enron: bool = False
    read: list[Register] = Field(min_length=1)


class _LoggedIn(_Polled):
    """Its files' paths count from the site file's folder."""

    stale_after: Duration | None = None
    username: _Text | None = None
    password: Secret | None = None
    certificate: _Text | None = None
    private_key: _Text | None = None
    private_key_password: Secret | None = None

    @model_validator(mode="after")
    def _check_login(self) -> Self:
        for key, needed in (
            ("password", "username"),
            ("certificate", "private_key"),
            ("private_key", "certificate"),
            ("private_key_password", "private_key"),
        ):
            if getattr(self, key) and not getattr(self, needed):
                raise Misplaced((needed,), f"this key is required with {key}")
        return self


class OpcUaServer(_LoggedIn):
    url: Annotated[_Text, _url("opc.tcp")]
    mode: Annotated[str, one_of("None", "Sign", "SignAndEncrypt")] = "None"
    policy: Annotated[str, one_of(*OPCUA_POLICIES)] = OPCUA_POLICIES[0]
    server_certificate: _Text | None = None
    timeout: Annotated[Duration, Field(le=60)] = 4.0
    read: list[Variable] = Field(min_length=1)

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key in ("certificate", "server_certificate"):
            if self.mode != "None" and not getattr(self, key):
                raise Misplaced((key,), f'this key is required with mode = "{self.mode}"')
        for key in ("certificate", "server_certificate", "policy"):
            if self.mode == "None" and key in self.model_fields_set:
                raise Misplaced((key,), 'has no effect without mode = "Sign" or "SignAndEncrypt"')
        return self


class MqttBroker(_LoggedIn):
    url: Annotated[_Text, _url("mqtt", "mqtts")]
    ca: _Text | None = None
    strict_certificates: bool | None = None
    client_id: _Topic | None = None
    timezone: Zone | None = None
    publish: _Topic | None = None
    read: list[Topic] = []

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.read and not self.publish:
            raise ValueError("a broker needs read, publish or both")
        for key in ("ca", "certificate"):
            if getattr(self, key) and urlsplit(self.url).scheme != "mqtts":
                raise Misplaced((key,), "has no effect unless the URL begins with mqtts://")
        places = [(point.topic, point.field, point.match) for point in self.read]
        for i, place in enumerate(places):
            if (first := places.index(place)) < i:
                cause = f'"{self.read[first].channel}" has the same topic and field'
                advice = "say which messages are whose, as with match = { unit = 1 }"
                raise Misplaced(("read", i, "topic"), f"{cause}; {advice}")
        return self


SourceSettings = Instrument | OpcUaServer | MqttBroker
