"""An MQTT broker: its topics as a source, and a connection to publish on."""

import secrets
import ssl
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from linewalker.base.events import span
from linewalker.site.file import Site
from linewalker.site.sources import MqttBroker, Topic
from linewalker.sources import payload
from linewalker.sources.login import Login
from linewalker.sources.source import (
    CONNECT_S,
    MISSED_POLLS,
    STILL_S,
    LinkError,
    Reading,
    no_reading,
    reading,
)

_KEEPALIVE_S = 10  # a connection that has died unnoticed is given up after two of these
_LONGEST_RETRY_S = 4
_STRICT_ERRORS = range(78, 95)  # OpenSSL's X509_V_ERR_ codes for the finer rules of RFC 5280
_STRICT_ADVICE = (
    "from Python 3.13 on, certificates must keep to RFC 5280, and home-made ones seldom do. Issue "
    "the CA again with critical basicConstraints and keyUsage, and the broker's certificate with "
    "an authorityKeyIdentifier; or set strict_certificates = false for this broker"
)


class Broker:
    """A connection that paho's thread keeps up, from the first `require` until `close`."""

    def __init__(
        self,
        site: Site,
        settings: MqttBroker,
        connected: Callable[[], None],
        *,
        reads: bool = False,
    ) -> None:
        self.name = settings.url
        self.requests = self.unanswered = 0
        self._up, self._tried = threading.Event(), threading.Event()
        self._starting = threading.Lock()
        self._cause, self._started = "it does not answer", False
        self._connected, login, url = connected, Login(site, settings), urlsplit(settings.url)
        # With a name in common, two connections would put each other off the broker.
        name = settings.client_id or f"linewalker-{secrets.token_hex(6)}"
        second = settings.client_id and settings.read and not reads
        self.client = Client(CallbackAPIVersion.VERSION2, f"{name}-publish" if second else name)
        if settings.username:
            self.client.username_pw_set(settings.username, login.secret("password"))
        if secure := url.scheme == "mqtts":
            self.client.tls_set_context(_tls(login, settings.strict_certificates))
        self._address = str(url.hostname), url.port or (8883 if secure else 1883)
        self.client.reconnect_delay_set(1, _LONGEST_RETRY_S)
        self.client.on_connect = self._on_connect
        self.client.on_disconnect = self._on_disconnect
        self.client.on_connect_fail = self._on_failure

    def require(self) -> None:
        """Raises `LinkError` unless it is connected."""
        with self._starting:
            self.requests += 1
            if not self._started:
                self._started = True
                self.client.connect_async(*self._address, _KEEPALIVE_S)
                self.client.loop_start()
                self._tried.wait(CONNECT_S)
        if not self._up.is_set():
            self.unanswered += 1
            raise LinkError(f"{self.name}: {self._cause}")

    def _on_connect(self, _: Client, __: Any, ___: Any, reason: Any, ____: Any) -> None:
        if reason.is_failure:
            self._cause = f"the login is refused ({reason})"
        else:
            self._cause = "the connection was lost"
            self._connected()
            self._up.set()
        self._tried.set()

    def _on_disconnect(self, *_: Any) -> None:
        self._up.clear()

    def _on_failure(self, *_: Any) -> None:
        error = sys.exception()  # paho calls this while it handles the error, and passes none
        self._cause = str(
            getattr(error, "verify_message", None) or getattr(error, "strerror", None) or error
        )
        if getattr(error, "verify_code", None) in _STRICT_ERRORS:
            self._cause += f"; {_STRICT_ADVICE}"
        self._tried.set()

    def close(self) -> None:
        if self._started:
            self._started = False
            self.client.disconnect()
            self.client.loop_stop()
            self._up.clear()


def _tls(login: Login, strict: bool | None) -> ssl.SSLContext:
    """The broker's certificate and name are always checked."""
    try:
        context = ssl.create_default_context(cafile=login.file("ca"))
    except OSError:
        raise login.refusal("ca", "cannot be read as certificates in PEM") from None
    if strict is not None:
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        context.verify_flags &= ~(0 if strict else ssl.VERIFY_X509_STRICT)
    if certificate := login.file("certificate"):
        key, password = login.file("private_key"), login.secret("private_key_password")
        try:
            context.load_cert_chain(certificate, key, password or "")
        except OSError:
            cause = "cannot be read with its private key; both are PEM, and must match"
            raise login.refusal("certificate", cause) from None
    return context


class _LastMessage(NamedTuple):
    """`measured_at` is on the monotonic clock."""

    reading: Reading
    measured_at: float
    stamp: Any = None


class MqttSource:
    """Each read gives each point's latest value, until that is stale."""

    def __init__(self, site: Site, settings: MqttBroker) -> None:
        self.link = Broker(site, settings, self._subscribe, reads=True)
        self.title = f"MQTT broker {settings.name}"
        self.addresses = list(map(_address, settings.read))
        self._points, self._zone = settings.read, settings.timezone
        self._topics = list(dict.fromkeys(point.topic for point in settings.read))
        self._stale_s = settings.stale_after or max(STILL_S, MISSED_POLLS * settings.every)
        self._latest: dict[int, _LastMessage] = {}
        self._lacking: dict[int, str] = {}  # why a topic's messages gave a point nothing
        self._refused: dict[str, str] = {}
        self._flagged_good: set[int] = set()
        self._since = time.monotonic()
        self.link.client.on_message = self._on_message
        self.link.client.on_subscribe = self._on_subscribe

    def _subscribe(self) -> None:
        self._since = time.monotonic()
        self.link.client.subscribe([(topic, 0) for topic in self._topics])

    def _on_subscribe(self, _: Client, __: Any, ___: int, reasons: list[Any], ____: Any) -> None:
        answers = zip(self._topics, reasons, strict=False)
        self._refused = {topic: str(reason) for topic, reason in answers if reason.is_failure}

    def _on_message(self, _: Client, __: Any, message: MQTTMessage) -> None:
        with suppress(UnicodeError, RecursionError):
            content = payload.parse(bytes(message.payload))
            for i, point in enumerate(self._points):
                if point.topic == message.topic:
                    self._take(i, content, bool(message.retain))

    def _take(self, i: int, content: Any, retained: bool) -> None:
        point, now = self._points[i], time.monotonic()
        if content is payload.ABSENT:
            self._lacking[i] = "is neither a number nor JSON of up to 1 MB"
            if not (point.field or point.match or retained):
                self._latest[i] = _LastMessage(no_reading(self._lacking[i]), now)
            return
        if not (found := payload.find(point, content)):
            self._lacking[i] = "is in none of the topic's messages"
            return
        age_s = payload.age_s(found.stamp, self._zone, retained=retained)
        if retained and age_s is None:
            self._lacking[i] = "has only a retained message, of unknown age"
            return
        value = self._flaw(i, found, age_s) or reading(point, found.value)
        measured_at, before = now - (age_s or 0.0), self._latest.get(i)
        if before and age_s is not None and found.stamp == before.stamp:
            measured_at = min(measured_at, before.measured_at)  # whatever the sender's clock says
        standing = before and not before.reading.problem and before.measured_at
        if standing and measured_at < now - self._stale_s < standing:
            return  # a gateway may send its backlog between live values
        self._latest[i] = _LastMessage(value, measured_at, found.stamp)

    def _flaw(self, i: int, found: payload.Found, age_s: float | None) -> Reading | None:
        point = self._points[i]
        if point.time_field and age_s is None:
            return no_reading(f"has no time in {point.time_field}")
        if found.quality is None:
            absent = f"has no quality in {point.quality_field}"
            return no_reading(absent) if point.quality_field else None
        if good := payload.is_good(point, found.quality):
            self._flagged_good.add(i)
        # An unclear code that nobody asked about counts once a clearly good one has been seen.
        if good or good is None and not point.quality_field and i not in self._flagged_good:
            return None
        advice = "; if that means good, list it in good" * (good is None)
        return no_reading(f"has the quality {str(found.quality)[:40]}{advice}")

    def read(self, tries: int = 1) -> list[Reading]:
        self.link.require()
        return list(map(self._reading, range(len(self._points))))

    def _reading(self, i: int) -> Reading:
        now = time.monotonic()
        if reason := self._refused.get(self._points[i].topic):
            return no_reading(f"is refused by the broker ({reason}); check this login's rights")
        if not (latest := self._latest.get(i)):
            overdue = now > self._since + self._stale_s
            return no_reading(self._lacking.get(i, "has had no message") if overdue else "")
        if (age_s := now - latest.measured_at) > self._stale_s:
            return no_reading(f"is stale: its last value is {span(round(age_s))} old")
        return latest.reading if latest.reading.problem else latest.reading._replace(age_s=age_s)


def _address(point: Topic) -> str:
    field = f"field {point.field} in " if point.field else ""
    match = " and ".join(f"{key} = {value}" for key, value in point.match.items())
    return f"{field}topic {point.topic}{match and f' with {match}'}"
