"""An OPC UA server's variables, as a source."""

import asyncio
import logging
import math
import re
import threading
import time
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any, TypeGuard, TypeVar

import asyncua
from asyncua.client.client import Client
from asyncua.crypto import security_policies
from cryptography import x509
from cryptography.hazmat.primitives import serialization

from linewalker.base.events import span
from linewalker.base.samples import GAP_STEPS
from linewalker.site.file import Site
from linewalker.site.sources import OpcUaServer, Variable
from linewalker.sources.login import Login
from linewalker.sources.source import STILL_S, LinkError, Reading, no_reading, reading

_STALE_S = 600.0
_SESSION_MS = 60_000  # a server keeps few sessions, so it should soon drop those that we lose
_KEEP_ALIVE_S = 5.0  # of a subscription
_REST_S = 30.0  # between reads of a variable whose device keeps the server waiting
_ANY_AGE_MS = 2**31 - 1  # as MaxAge, it asks for the server's cached value
_NEVER = datetime(1970, 1, 2, tzinfo=UTC)  # a blank time is 1601
_ELEMENT = re.compile(r"(.+?)((?:\[\d{1,9}(?:, ?\d{1,9})*\])+)")
_TOO_MANY = ("BadTooManyOperations", "BadRequestTooLarge", "BadResponseTooLarge")
_BY_HAND = ("GoodLocalOverride", "GoodEdited")

T = TypeVar("T")
ua: Any = asyncua.ua  # most of its names are generated, and hidden from a type checker


class _Tag:
    """What is known of one variable."""

    def __init__(self, variable: Variable) -> None:
        self.variable = variable
        self.node: Any = None
        self.element: list[int] = []
        self.subscribed = False
        self.notified: Any = None
        self.data: Any = None
        self.rests_until: float | None = None  # while it is read apart from the others
        self._stamp: datetime | None = None
        self._stamp_seen_at = 0.0

    def age_s(self, now: datetime) -> float:
        """A time in the future counts from when it was first seen. NaN if it has none."""
        if (stamp := _stamp(self.data)) != self._stamp:
            self._stamp, self._stamp_seen_at = stamp, time.monotonic()
        seen_s = time.monotonic() - self._stamp_seen_at
        return max((now - stamp).total_seconds(), seen_s) if stamp else math.nan

    @property
    def value(self) -> Any:
        value = self.data.Value.Value if self.data.Value else None
        for index in self.element:
            value = value[index] if isinstance(value, list) and index < len(value) else None
        return value[0] if isinstance(value, list) and len(value) == 1 else value


class OpcUaSource:
    """It is its own link. Ages are by the server's clock, so the host's need not agree.

    A subscription makes the server poll its devices. Its cache is then read, as only that tells
    when a steady value was last confirmed (Part 4, DataValue).
    """

    def __init__(self, site: Site, settings: OpcUaServer) -> None:
        logging.getLogger("asyncua").setLevel(logging.CRITICAL)  # it logs what it also raises
        self.link, self.name = self, settings.url
        self.title = f"OPC UA server {settings.name}"
        self.addresses = [f"node {variable.node}" for variable in settings.read]
        self.requests = self.unanswered = 0
        self._settings, login = settings, Login(site, settings)
        self._password = login.secret("password")
        self._security = _security(login) if settings.mode != "None" else None
        self._client: Any = None
        self._tags = list(map(_Tag, settings.read))
        self._loop: asyncio.AbstractEventLoop | None = None
        self._most_nodes = len(self._tags)  # in one request
        self._publish_due = math.inf
        self._newest: datetime | None = None
        self._interval_s = math.inf  # between its last two changes
        for variable in settings.read:
            try:
                _node_id(_split_element(variable.node)[0], [])
            except (ua.UaError, ValueError):
                raise login.refusal("read", f'"{variable.node}" is not a node id') from None

    def read(self, tries: int = 1) -> list[Reading]:
        self.requests += 1
        try:
            return self._run(self._read())
        except Exception as error:  # noqa: BLE001 - asyncua lets other libraries' errors through
            self.unanswered += 1
            self._run(self._disconnect(politely=isinstance(error, ua.UaStatusCodeError)))
            raise LinkError(f"{self.name}: {_cause(error)}") from None

    async def _read(self) -> list[Reading]:
        if time.monotonic() > self._publish_due:
            await self._disconnect(politely=True)
        if not self._client:
            await self._connect()
        (clock,) = await self._values([ua.NodeId(ua.ObjectIds.Server_ServerStatus_CurrentTime)], 0)
        asked_at = time.monotonic()
        await self._refresh()
        now = clock.Value.Value if clock.Value else None
        waited = timedelta(seconds=time.monotonic() - asked_at)
        now = now + waited if _is_time(now) else datetime.now(UTC)
        ages_s = [tag.age_s(now) for tag in self._tags]
        still = self._all_still(ages_s, now)
        return [
            self._reading(tag, age_s, still, now)
            for tag, age_s in zip(self._tags, ages_s, strict=True)
        ]

    async def _refresh(self) -> None:
        # To read a variable of a dead device can make the server wait for it.
        asked = [tag for tag in self._tags if not (tag.notified and _flaw(tag.notified))]
        for subscribed in (True, False):
            if tags := [t for t in asked if t.subscribed is subscribed and t.rests_until is None]:
                await self._fetch(tags)
        began = time.monotonic()
        for tag in sorted(asked, key=lambda tag: tag.rests_until or 0.0):
            if (tag.rests_until or math.inf) <= time.monotonic() < began + self._settings.every:
                await self._fetch([tag])
        for tag in self._tags:
            if tag.notified and (
                tag not in asked
                or tag.rests_until
                or (_stamp(tag.notified) or _NEVER) > (_stamp(tag.data) or _NEVER)
                and not _flaw(tag.data)
            ):
                tag.data = tag.notified

    async def _fetch(self, tags: list[_Tag]) -> None:
        """Those that time out together are read singly from then on, until each is prompt."""
        began = time.monotonic()
        max_age_ms = _ANY_AGE_MS if tags[0].subscribed else 1000 * self._settings.every
        try:
            values = await self._values([tag.node for tag in tags], max_age_ms)
        except TimeoutError:
            values = [ua.DataValue(StatusCode=ua.StatusCode(ua.StatusCodes.BadTimeout))] * len(tags)
        slow = time.monotonic() - began > self._settings.timeout / 2
        for tag, data in zip(tags, values, strict=True):
            rest_s = _REST_S if len(tags) == 1 else 0.0
            tag.data, tag.rests_until = data, began + rest_s if slow and _flaw(data) else None

    async def _values(self, nodes: list[Any], max_age_ms: float) -> list[Any]:
        def read(part: Sequence[Any]) -> Awaitable[list[Any]]:
            ids = [ua.ReadValueId(NodeId=node, AttributeId=ua.AttributeIds.Value) for node in part]
            request = ua.ReadParameters(max_age_ms, ua.TimestampsToReturn.Both, ids)
            return self._client.uaclient.read(request)

        return await self._in_parts(read, nodes)

    async def _in_parts(
        self, ask: Callable[[Sequence[Any]], Awaitable[list[Any]]], items: Sequence[Any]
    ) -> list[Any]:
        """Halves the requests until the server takes them, as not all state their limit."""
        results: list[Any] = []
        while part := items[len(results) : len(results) + self._most_nodes]:
            try:
                answers = await ask(part)
            except ua.UaStatusCodeError as error:
                if ua.StatusCode(error.code).name not in _TOO_MANY or len(part) == 1:
                    raise
                self._most_nodes = (len(part) + 1) // 2
                continue
            if len(answers) != len(part):
                raise ConnectionError("its reply is incomplete")
            results += answers
        return results

    def _reading(self, tag: _Tag, age_s: float, still: bool, now: datetime) -> Reading:
        if flaw := _flaw(tag.data):
            return no_reading(flaw)
        confirmed, changed = _is_time(tag.data.ServerTimestamp), tag.data.SourceTimestamp
        # A source time moves only when its value does, and a subscription would tell of that.
        limit_s = math.inf if tag.subscribed and not confirmed else _STALE_S
        changed_s = max((now - changed).total_seconds(), 0.0) if _is_time(changed) else None
        if still or age_s > (self._settings.stale_after or limit_s):
            old = span(round(max(age_s, changed_s or 0.0) if still else age_s))
            return no_reading(f"is stale: the server last confirmed it {old} ago")
        return reading(tag.variable, tag.value, changed_s)

    def _all_still(self, ages_s: list[float], now: datetime) -> bool:
        timed = {
            tag: age_s
            for tag, age_s in zip(self._tags, ages_s, strict=True)
            if not (math.isnan(age_s) or _flaw(tag.data))
        }
        if not timed or self._settings.stale_after:
            return False
        newest = max(_stamp(tag.data) or _NEVER for tag in timed)
        if self._newest and newest > self._newest:
            self._interval_s = (newest - self._newest).total_seconds()
        self._newest = newest
        # When all that used to change stand still together, the server has lost its own source.
        usual_s = max(STILL_S, GAP_STEPS * self._interval_s)
        # A cache that was never filled holds zeros, whatever the server says of them.
        unfilled = len(timed) > 1 and all(
            tag.value == 0
            and _is_time(changed := tag.data.SourceTimestamp)
            and (now - changed).total_seconds() > _STALE_S
            for tag in timed
        )
        limit_s = min(usual_s, _STALE_S) if len(timed) > 1 else _STALE_S
        return unfilled or min(timed.values()) > limit_s

    async def _connect(self) -> None:
        settings = self._settings
        # Its watchdog allows one interval for a reply, which a busy host can overrun.
        client = Client(settings.url, settings.timeout, watchdog_intervall=_SESSION_MS / 4000)
        self._client, client.name, client.description = client, "Linewalker", "Linewalker"
        client.session_timeout = _SESSION_MS
        if settings.username:
            client.set_user(settings.username)
        if self._password:
            client.set_password(self._password)
        if self._security:
            certificate, key, server, client.application_uri = self._security
            policy = getattr(security_policies, f"SecurityPolicy{settings.policy}")
            mode = ua.MessageSecurityMode[settings.mode]
            await client.set_security(policy, certificate, key, None, server, mode)
        await client.connect()
        by_uri = any(variable.node.startswith("nsu=") for variable in settings.read)
        namespaces = await client.get_namespace_array() if by_uri else []
        await self._resolve(namespaces)
        with suppress(ua.UaStatusCodeError):  # a server with no subscriptions is only polled
            await self._subscribe()

    async def _resolve(self, namespaces: list[str]) -> None:
        """Some servers have a node for each element of an array, and others only the array."""
        for tag in self._tags:
            name, tag.element = _split_element(tag.variable.node)
            tag.node, tag.subscribed, tag.notified = _node_id(name, namespaces), False, None
            if tag.element and isinstance(tag.node.Identifier, str):
                own = _node_id(tag.variable.node, namespaces)
                (kind,) = await self._client.uaclient.read_attributes(
                    [own], ua.AttributeIds.NodeClass
                )
                if not _flaw(kind):
                    tag.node, tag.element = own, []
        # Beside its other elements, an array's bare name is its first, as in a PLC's program.
        arrays = {tag.node for tag in self._tags if tag.element[:1] > [0]}
        arrays -= {tag.node for tag in self._tags if tag.element == [0]}
        for tag in self._tags:
            tag.element = tag.element or [0] * (tag.node in arrays)

    async def _subscribe(self) -> None:
        server, every_s = self._client.uaclient, self._settings.every
        wish = ua.CreateSubscriptionParameters(1000 * every_s, PublishingEnabled=True)
        wish.RequestedMaxKeepAliveCount = math.ceil(_KEEP_ALIVE_S / every_s)
        wish.RequestedLifetimeCount = 10 * wish.RequestedMaxKeepAliveCount
        notified = asyncio.Event()

        def hear(result: Any) -> None:
            alive_s = granted.RevisedPublishingInterval * granted.RevisedMaxKeepAliveCount / 1000
            self._publish_due = time.monotonic() + 3 * max(alive_s, _KEEP_ALIVE_S)
            for change in result.NotificationMessage.NotificationData or ():
                for item in getattr(change, "MonitoredItems", ()):
                    self._tags[item.ClientHandle].notified = item.Value
                    notified.set()

        def monitor(handles: Sequence[int]) -> Awaitable[list[Any]]:
            items = [
                ua.MonitoredItemCreateRequest(
                    ua.ReadValueId(NodeId=self._tags[i].node, AttributeId=ua.AttributeIds.Value),
                    ua.MonitoringMode.Reporting,
                    ua.MonitoringParameters(i, 1000 * every_s, QueueSize=1, DiscardOldest=True),
                )
                for i in handles
            ]
            both = ua.TimestampsToReturn.Both
            request = ua.CreateMonitoredItemsParameters(granted.SubscriptionId, both, items)
            return server.create_monitored_items(request)

        granted = await server.create_subscription(wish, hear)
        results = await self._in_parts(monitor, range(len(self._tags)))
        for tag, result in zip(self._tags, results, strict=True):
            tag.subscribed = result.StatusCode.is_good()
        if any(tag.subscribed for tag in self._tags):
            with suppress(TimeoutError):  # the server's cache is empty until its first poll
                await asyncio.wait_for(notified.wait(), self._settings.timeout)

    async def _disconnect(self, *, politely: bool) -> None:
        client, self._client, self._publish_due = self._client, None, math.inf
        if client:
            with suppress(Exception):
                await asyncio.wait_for(client.disconnect(), 1.0 if politely else 0.1)
            with suppress(Exception):
                client.disconnect_socket()
        others = asyncio.all_tasks() - {asyncio.current_task()}
        for task in others:
            task.cancel()
        await asyncio.gather(*others, return_exceptions=True)

    def _run(self, work: Coroutine[Any, Any, T]) -> T:
        if not self._loop:
            # The client renews its secure channel between reads, so its loop must keep running.
            self._loop = asyncio.new_event_loop()
            threading.Thread(target=_serve, args=(self._loop,), daemon=True).start()
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    def close(self) -> None:
        if loop := self._loop:
            self._run(self._disconnect(politely=True))
            self._loop = None
            loop.call_soon_threadsafe(loop.stop)


def _serve(loop: asyncio.AbstractEventLoop) -> None:
    loop.set_exception_handler(lambda *_: None)  # the next read meets the same trouble
    loop.run_forever()
    loop.close()


def _is_time(value: object) -> TypeGuard[datetime]:
    return isinstance(value, datetime) and value > _NEVER


def _stamp(data: Any) -> datetime | None:
    return next(filter(_is_time, (data.ServerTimestamp, data.SourceTimestamp)), None)


def _flaw(data: Any) -> str:
    status = ua.StatusCode(data.StatusCode.value & 0xFFFF0000 if data.StatusCode else 0)
    if status.name.startswith(_BY_HAND):
        return f"is set by hand (status {status.name}), and is no measurement"
    return "" if status.is_good() else f"has the status {status.name}"


def _split_element(node: str) -> tuple[str, list[int]]:
    match = _ELEMENT.fullmatch(node)
    return (match[1], list(map(int, re.findall(r"\d+", match[2])))) if match else (node, [])


def _node_id(text: str, namespaces: list[str]) -> Any:
    """A namespace that the server lacks is given an index that it will refuse."""
    prefix, _, rest = text.partition(";") if text.startswith("ns") else ("ns=0", "", text)
    key, _, name = prefix.partition("=")
    index = int(name) if key == "ns" else namespaces.index(name) if name in namespaces else 0xFFFF
    if index > 0xFFFF:
        raise ValueError(text)
    # A string may hold semicolons, at which asyncua's parser would split it.
    parsed = ua.NodeId(rest[2:]) if rest.startswith("s=") else ua.NodeId.from_string(rest)
    return ua.NodeId(parsed.Identifier, index)


def _security(login: Login) -> tuple[bytes, bytes, bytes, str]:
    """Our certificate and key, and the server's certificate, as DER; and our application's URI."""
    own, server = (_certificate(login, key) for key in ("certificate", "server_certificate"))
    path, password = login.file("private_key"), login.secret("private_key_password")
    assert path
    der = serialization.Encoding.DER
    try:
        data = path.read_bytes()
        pem = b"-----BEGIN" in data
        load = serialization.load_pem_private_key if pem else serialization.load_der_private_key
        key = load(data, password.encode() if password else None)
    except (OSError, ValueError, TypeError):
        cause = "cannot be read as a private key; if it has a password, see private_key_password"
        raise login.refusal("private_key", cause) from None
    try:
        names = own.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        uri = names.get_values_for_type(x509.UniformResourceIdentifier)[0]
    except (x509.ExtensionNotFound, IndexError):
        cause = "needs a URI among its subject's alternative names, which servers check"
        raise login.refusal("certificate", cause) from None
    plain = key.private_bytes(der, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return own.public_bytes(der), plain, server.public_bytes(der), uri


def _certificate(login: Login, key: str) -> x509.Certificate:
    path = login.file(key)
    assert path
    try:
        data = path.read_bytes()
        pem = b"-----BEGIN" in data
        return (x509.load_pem_x509_certificate if pem else x509.load_der_x509_certificate)(data)
    except (OSError, ValueError):
        raise login.refusal(key, "cannot be read as a certificate, in PEM or DER") from None


def _cause(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return "it does not answer"
    if isinstance(error, ConnectionRefusedError):
        return "Connection refused"
    return str(error)[:200] or type(error).__name__
