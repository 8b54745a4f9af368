"""The ways out to people and programs. No error's text holds an address, which may be secret."""

import copy
import json
import logging
import re
from base64 import b64encode
from http.client import HTTPException
from typing import Any, Protocol, Self
from urllib import request
from urllib.error import HTTPError, URLError
from urllib.parse import unquote, urlsplit

from linewalker.base.errors import RunError
from linewalker.monitor import messages
from linewalker.monitor.listening import is_loopback
from linewalker.monitor.outbox import Route
from linewalker.site.file import Site
from linewalker.site.monitor import Notify, require_web_address
from linewalker.site.secrets import expand
from linewalker.site.sources import MqttBroker

_TIMEOUT_S = 10.0
_ABOUT_THE_MESSAGE = (400, 413, 422)
_MENTION = re.compile(r"(?<=@)(?=everyone|here|channel|all|room)|(?<=<)(?=[@!])")


class Rejected(RunError):
    """The receiver is there, and will not have this message. It may take others."""


class Receiver(Protocol):
    def send(self, body: dict[str, Any]) -> None:
        """Returns once the receiver has taken it, or raises `RunError`."""


class _NoRedirects(request.HTTPRedirectHandler):
    """Following one would drop the body, and hand the headers to another host."""

    def redirect_request(self, *_: Any) -> None:
        return None


class Webhook:
    def __init__(self, site: Site, place: str, template: str, headers: dict[str, str]) -> None:
        try:
            url = urlsplit(require_web_address(expand(site.path, place, template)))
        except ValueError as error:
            raise site.refusal(place, str(error)) from None
        self._headers = {"Content-Type": "application/json", "User-Agent": "Linewalker"}
        if url.username is not None:
            login = f"{unquote(url.username)}:{unquote(url.password or '')}"
            self._headers["Authorization"] = f"Basic {b64encode(login.encode()).decode()}"
        for name, value in headers.items():
            text = self._headers[name] = expand(site.path, place, value)
            if not (text.isascii() and text.isprintable()):
                raise site.refusal(place, f"the header {name} should be one line of ASCII")
        self._url = url._replace(netloc=url.netloc.rpartition("@")[2]).geturl()
        proxies = request.ProxyHandler({} if is_loopback(str(url.hostname)) else None)
        self._opener = request.build_opener(proxies, _NoRedirects)

    def send(self, body: dict[str, Any]) -> None:
        posting = request.Request(self._url, json.dumps(body).encode(), self._headers)
        try:
            self._opener.open(posting, timeout=_TIMEOUT_S).close()
        except HTTPError as error:
            error.close()
            kind = Rejected if error.code in _ABOUT_THE_MESSAGE else RunError
            raise kind(f"it answers with status {error.code}") from None
        except (OSError, HTTPException, ValueError) as error:
            cause = error.reason if isinstance(error, URLError) else error
            if hasattr(cause, "verify_message"):
                raise RunError("its certificate is not trusted") from None
            raise RunError(getattr(cause, "strerror", None) or "it does not answer") from None


class Apprise:
    """One addressee of an e-mail, a chat or whatever else Apprise has a URL for."""

    def __init__(self, plugin: Any) -> None:
        import apprise

        self._service = apprise.Apprise(plugin)

    @classmethod
    def each_of(cls, site: Site, place: str, template: str) -> list[Self]:
        """Apprise fails a message if any addressee does, so each is served on its own."""
        import apprise

        logging.getLogger("apprise").disabled = True  # it names the addresses
        service = apprise.Apprise(asset=apprise.AppriseAsset(app_id="Linewalker", async_mode=False))
        if not service.add(expand(site.path, place, template)):
            raise site.refusal(place, "is not a URL that Apprise can use")
        plugins: list[Any] = []
        for plugin in service:
            targets = vars(plugin).get("targets")
            if not isinstance(targets, list) or len(targets) < 2:
                plugins.append(plugin)
                continue
            for target in targets:
                plugins.append(copy.copy(plugin))
                plugins[-1].targets = [target]
        return [cls(plugin) for plugin in plugins]

    def send(self, body: dict[str, Any]) -> None:
        # A zero-width space keeps a comment's "@everyone" from calling a whole chat.
        title, text = (_MENTION.sub("\u200b", part) for part in messages.as_text(body))
        calling = body["state"] == "unacknowledged"
        tone = "info" if not calling else "failure" if body["priority"] == "high" else "warning"
        if not self._service.notify(text, title, tone, body_format="text"):
            raise RunError("Apprise could not deliver to it")


class Publisher:
    """Alarms, events and the state, under one MQTT topic. The broker tells of our death."""

    def __init__(self, site: Site, settings: MqttBroker) -> None:
        from linewalker.sources.mqtt import Broker

        self._topic = str(settings.publish).rstrip("/")
        self._broker = Broker(site, settings, lambda: self._online("true"))
        self._broker.client.will_set(f"{self._topic}/online", "false", qos=1, retain=True)

    def _online(self, word: str) -> Any:
        return self._broker.client.publish(f"{self._topic}/online", word, qos=1, retain=True)

    def send(self, body: dict[str, Any]) -> None:
        self._broker.require()
        topic = f"{self._topic}/{'alarms' if 'key' in body else 'events'}"
        if not _is_taken(self._broker.client.publish(topic, json.dumps(body), qos=1), _TIMEOUT_S):
            raise RunError("it does not confirm what is published")

    def send_state(self, state: dict[str, Any]) -> None:
        self._broker.require()
        self._broker.client.publish(f"{self._topic}/state", json.dumps(state), retain=True)

    def close(self) -> None:
        _is_taken(self._online("false"), 1.0)
        self._broker.close()


def addressees(site: Site, name: str, entry: Notify) -> dict[str, Receiver]:
    """By the names of their queues. An address may be secret, so several go by number."""
    place = f'monitor.notify "{name}"'
    if entry.webhook:
        return {name: Webhook(site, place, entry.webhook, entry.headers)}
    found = Apprise.each_of(site, place, str(entry.apprise))
    if len(found) == 1:
        return {name: found[0]}
    return {f"{name}, addressee {number}": each for number, each in enumerate(found, 1)}


def broker_receiver(broker: MqttBroker) -> str:
    return f"MQTT broker {broker.name}"


def routes_of(site: Site) -> dict[str, Route]:
    brokers = [broker_receiver(broker) for broker in site.monitor.mqtt if broker.publish]
    return {
        queue: Route(name, entry.priority, entry.repeat)
        for name, entry in site.monitor.receivers.items()
        for queue in addressees(site, name, entry)
    } | {name: Route(name, "low", None, events=True) for name in brokers}


def _is_taken(publication: Any, timeout_s: float) -> bool:
    try:
        publication.wait_for_publish(timeout_s)
        return publication.is_published()
    except (RuntimeError, ValueError):
        return False
