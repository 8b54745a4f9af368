"""The page of several sites: each one's state and one list of alarms, above their own pages."""

from collections.abc import Mapping, Sequence
from typing import Any
from urllib.parse import quote

from fastapi import FastAPI, Request, Response
from fastapi.responses import JSONResponse

from linewalker.base.events import FORMAT
from linewalker.monitor import view, web
from linewalker.monitor.sites import slug
from linewalker.monitor.station import Station
from linewalker.site.monitor import PRIORITIES

_TONES = ("high", "medium", "blind", "")  # the gravest first


def make_app(
    stations: Sequence[Station],
    failed: Mapping[str, str],
    token: str | None,
    read_token: str | None,
) -> FastAPI:
    """A site's routes are under its name, that name's slug, and its file's name."""
    app = web.guarded_app("overview.html", stations, token, read_token)

    @app.get("/api/state")
    def state(request: Request) -> Response:
        return JSONResponse(overview(stations, failed) | {"read_only": request.state.read_only})

    apps = [(s.site, web.make_app(s, token, read_token)) for s in stations]
    routes = {site.path.stem: own for site, own in apps if site.path}
    if len(routes) < len(apps):
        routes.clear()
    routes |= {name: own for site, own in apps for name in (site.name, slug(site.name))}
    for name, own in routes.items():
        if not set(name) & set("/{}"):
            app.mount(f"/sites/{name}", own)
    return app


def overview(stations: Sequence[Station], failed: Mapping[str, str]) -> dict[str, Any]:
    sites: list[dict[str, Any]] = []
    alarms: list[dict[str, Any]] = []
    events: list[dict[str, Any]] = []
    for station in stations:
        name = station.site.name
        whose = {"site": name, "url": f"sites/{quote(slug(name))}/"}
        with station.lock:
            own = view.summary(station)
        sites.append({"name": name, **whose, "banner": own["banner"], "blind": own["blind"]})
        alarms += [alarm | whose for alarm in own["alarms"]]
        events += [event | whose for event in own["events"]]
    for name, cause in failed.items():
        banner = {"tone": "high", "text": f"Not monitored: {cause}"}
        sites.append({"name": name, "site": name, "url": None, "banner": banner, "blind": True})
    alarms.sort(
        key=lambda a: (a["state"] == "shelved", not a["active"], PRIORITIES.index(a["priority"]))
    )
    gravest = min(sites, key=lambda site: _TONES.index(site["banner"]["tone"]))
    banner = {"tone": "", "text": f"No fault found at any of the {len(sites)} sites"}
    if others := [site for site in sites if site["banner"]["tone"]]:
        more = f" (other sites not normal: {len(others) - 1})" if len(others) > 1 else ""
        banner = gravest["banner"] | {
            "text": f"{gravest['name']}: {gravest['banner']['text']}{more}"
        }
    return {
        "format": FORMAT,
        "time": stations[0].wall(),
        "banner": banner,
        "sites": sites,
        "alarms": alarms,
        "events": events,
    }
