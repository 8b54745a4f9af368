"""The page, the JSON routes and the metrics."""

import re
import socket
import sqlite3
import threading
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any, Literal

import uvicorn
from fastapi import Body, FastAPI, HTTPException, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, HTMLResponse, JSONResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from pydantic import AfterValidator

from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.base.events import FORMAT, plain
from linewalker.kinds.table import kind_of
from linewalker.monitor import guard, metrics, view
from linewalker.monitor.alarms import Operator
from linewalker.monitor.logbook import Logbook
from linewalker.monitor.station import Station

_PAGE = Path(__file__).with_name("page")
_FILES = {
    **{f"/{path.name}": path for path in _PAGE.iterdir() if path.suffix in (".js", ".css")},
    "/plotly.min.js": Path(str(files("plotly") / "package_data" / "plotly.min.js")),
}
_TYPES = {".js": "text/javascript", ".css": "text/css"}
_HEADERS = {
    # plotly styles its plots inline.
    "Content-Security-Policy": (
        "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; "
        "frame-ancestors 'none'; base-uri 'none'; form-action 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-cache",
}


def _one_line(text: str) -> str:
    """It goes on to terminals and mail headers."""
    return "".join(c if c.isprintable() or c in "\u200c\u200d" else " " for c in text).strip()


_Span = Annotated[float, Query(ge=1, le=1e9)]
_Time = Annotated[float | None, Query(ge=0, le=1e11)]
_By = Annotated[str, Body(max_length=100), AfterValidator(_one_line)]
_Comment = Annotated[str, Body(max_length=500), AfterValidator(_one_line)]


def make_app(station: Logbook, token: str | None, read_token: str | None = None) -> FastAPI:
    app = guarded_app("index.html", [station], token, read_token)
    _add_readers(app, station)
    _add_actions(app, station)
    return app


def guarded_app(
    index: str, stations: Sequence[Logbook], token: str | None, read_token: str | None
) -> FastAPI:
    """With the page's files and the metrics."""
    app = FastAPI(openapi_url=None)
    frame, body = ((_PAGE / name).read_text("utf-8") for name in ("frame.html", index))
    registry = metrics.registry(stations, labelled=index != "index.html")

    @app.middleware("http")
    async def check(request: Request, route: Callable[[Request], Awaitable[Response]]) -> Response:
        public = re.sub(r"^/sites/[^/]+", "", request.scope["path"]) in ("", "/", *_FILES)
        request.state.read_only = guard.bears(request.headers, read_token)
        if refusal := guard.refusal(
            request.method, request.headers, token, read_token, public=public
        ):
            response: Response = JSONResponse({"detail": refusal[1]}, refusal[0])
        else:
            response = await route(request)
        response.headers.update(_HEADERS)
        return response

    @app.exception_handler(RequestValidationError)
    def explain(_: Request, error: RequestValidationError) -> Response:
        first = error.errors()[0]
        return JSONResponse({"detail": f"{first['loc'][-1]}: {first['msg']}"}, 422)

    @app.exception_handler(sqlite3.Error)
    def store_failed(_: Request, error: sqlite3.Error) -> Response:
        return JSONResponse({"detail": f"the store cannot be read: {error}"}, 503)

    @app.get("/")
    def page() -> Response:
        return HTMLResponse(frame.replace("$body", body))

    def page_file(request: Request) -> Response:
        path = _FILES["/" + request.scope["path"].rpartition("/")[2]]
        return FileResponse(path, media_type=_TYPES[path.suffix])

    @app.get("/metrics")
    def prometheus() -> Response:
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)

    for route in _FILES:
        app.get(route)(page_file)
    return app


def _add_readers(app: FastAPI, station: Logbook) -> None:
    site = station.site
    drawing = {"format": FORMAT, **kind_of(site).drawing(site)}

    @app.get("/api/state")
    def state(request: Request) -> Response:
        with station.lock:
            return JSONResponse(view.state(station) | {"read_only": request.state.read_only})

    @app.get("/api/schematic")
    def layout() -> Response:
        return JSONResponse(drawing)

    @app.get("/api/balances")
    def balances() -> Response:
        with station.lock:
            return JSONResponse(view.balances(station))

    @app.get("/api/events")
    def events() -> Response:
        with station.lock:
            records = {record.id: record for record in station.store.records()}
            listed = (records | station.records.changed).values()
            counts = {"rows": station.backlog.rows, "skipped_rows": station.backlog.skipped_rows}
            events = [r.to_json() for r in sorted(listed, key=lambda r: r.event.start_s)]
            return JSONResponse({"format": FORMAT, **counts, "events": events})

    @app.get("/api/events/{number}/capture")
    def capture(number: int) -> Response:
        with station.lock:
            block = station.backlog.captures.get(number) or station.store.capture(number)
        if not block:
            raise HTTPException(404, "there is no capture of that event")
        return JSONResponse(view.series(site, block))

    @app.get("/api/trend")
    def trend(span_s: _Span = 600, until: _Time = None) -> Response:
        with station.lock:
            return JSONResponse(view.trend(station, span_s, until))

    @app.get("/api/history")
    def history(span_s: _Span = DAY_S, until: _Time = None) -> Response:
        with station.lock:
            return JSONResponse(view.history(station, span_s, until or station.wall()))

    @app.get("/api/events/{number}/plot")
    def plot(number: int) -> Response:
        with station.lock:
            record = station.records.by_id.get(number) or station.store.record(number)
            if not record or "plot" not in record.event.evidence:
                raise HTTPException(404, "there is no plot of that event")
            return JSONResponse({"format": FORMAT, **plain(record.event.evidence["plot"])})


def _add_actions(app: FastAPI, station: Logbook) -> None:
    def live() -> Station:
        if not isinstance(station, Station):
            raise HTTPException(409, "this is an analysed log, not a running plant")
        return station

    def act(action: Callable[[], None]) -> dict[str, Any]:
        with station.lock:
            try:
                action()
            except KeyError:
                raise HTTPException(404, "it is not on the list") from None
            except ValueError as error:
                raise HTTPException(409, str(error)) from None
            station.save()
        return {"format": FORMAT, "stored": not station.backlog.failure}

    @app.post("/api/alarms/{action}")
    def alarm(
        action: Literal["acknowledge", "shelve", "unshelve"],
        key: Annotated[str, Body()],
        for_s: Annotated[float, Body()] = HOUR_S,
        by: _By = "",
        comment: _Comment = "",
    ) -> dict[str, Any]:
        alarms, operator = station.alarms, Operator(by, comment)
        if action == "shelve":
            return act(lambda: alarms.shelve(key, for_s, station.wall(), operator))
        method = alarms.acknowledge if action == "acknowledge" else alarms.unshelve
        return act(lambda: method(key, operator))

    @app.post("/api/events/{number}/close")
    def close(
        number: int,
        closed_as: Annotated[Literal["real", "false", "test"] | None, Body()] = None,
        cause: _Comment = "",
        by: _By = "",
        comment: _Comment = "",
    ) -> dict[str, Any]:
        return act(
            lambda: station.close_event(number, Operator(by, comment), closed_as or "", cause)
        )

    @app.post("/api/trips/{node:path}/reset")
    def reset(node: str, by: _By = "", comment: _Comment = "") -> dict[str, Any]:
        return act(lambda: live().reset_trip(node, Operator(by, comment)))

    @app.post("/api/channels/{action}")
    def service(
        action: Literal["out-of-service", "in-service", "factor", "zero"],
        channel: Annotated[str, Body()],
        value: Annotated[float | None, Body(ge=-1e12, le=1e12)] = None,
        by: _By = "",
        comment: _Comment = "",
    ) -> dict[str, Any]:
        operator = Operator(by, comment)
        if action in ("factor", "zero"):
            if value is None:
                raise HTTPException(422, "value: is missing")
            correct = live().set_factor if action == "factor" else live().set_zero
            return act(lambda: correct(channel, value, operator))
        return act(lambda: live().set_in_service(channel, action == "in-service", operator))


def serving_page(
    station: Logbook, listener: socket.socket, token: str | None, read_token: str | None = None
) -> AbstractContextManager[None]:
    return serving(make_app(station, token, read_token), listener)


@contextmanager
def serving(app: FastAPI, listener: socket.socket) -> Iterator[None]:
    config = uvicorn.Config(
        app,
        log_level="error",
        lifespan="off",
        ws="none",
        proxy_headers=False,
        server_header=False,
        timeout_graceful_shutdown=1,
    )
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=([listener.dup()],), daemon=True)
    thread.start()
    try:
        yield
    finally:
        server.should_exit = True
        thread.join(3.0)
