"""A short water line whose four channels come from one instrument, and its monitor."""

import threading
from contextlib import ExitStack, contextmanager

import numpy as np

from linewalker.kinds.table import parse_site
from linewalker.monitor import view
from linewalker.monitor.notifier import Notifier
from linewalker.monitor.station import Station
from linewalker.monitor.store import Store
from plant_systems import FieldInstrument
from stations import NO_DISK_WAITS, NOON

FLOW_M3_H, NOISE = 440.0, (0.01, 0.01, 0.5, 0.5, 0.05)


def line_table(address, **monitor):
    """With a thermometer that the diagnosis has no use for."""
    channels = [
        {"name": name, "measures": measures, "at": at, "unit": unit}
        for name, measures, at, unit in (
            ("p_in", "pressure", "0 km", "bar"),
            ("p_out", "pressure", "2 km", "bar"),
            ("q_in", "flow", "0 km", "m3/h"),
            ("q_out", "flow", "2 km", "m3/h"),
            ("T", "temperature", "1 km", "degC"),
        )
    ]
    read = [{"channel": c["name"], "address": 2 * i} for i, c in enumerate(channels)]
    return {
        "name": "Cooling water",
        "line": {
            "length": "2 km",
            "diameter": "0.3 m",
            "friction": 0.02,
            "fluid": {"phase": "liquid", "density": "998 kg/m3", "sound_speed": "1200 m/s"},
            "nominal": {"inlet_pressure": "10 bar", "outlet_pressure": "8 bar"},
        },
        "channel": channels,
        "monitor": {
            "bus": [{"name": "plc", "gateway": address, "timeout": "5 s"}],
            "instrument": [{"name": "rtu", "unit": 1, "bus": "plc", "read": read}],
            **monitor,
        },
    }


class ControlRoom(ExitStack):
    """In lock-step, a second a step. Edit `table` before a `start`; `leak_m3_h` is at mid-line."""

    def __init__(self, folder, **monitor):
        super().__init__()
        self.instrument = self.enter_context(FieldInstrument())
        self.table = line_table(self.instrument.address, **monitor)
        self.db, self.now, self.leak_m3_h = folder / "store.db", 0.0, 0.0
        self._running, self._random = self.enter_context(ExitStack()), np.random.default_rng(1)

    def start(self, **keys):
        """After a stop with no last save, if it was running."""
        self.stop()
        site = parse_site(self.table)
        store = self._running.enter_context(Store(self.db, site, writer=True))
        store.db.execute(NO_DISK_WAITS)
        self.station = Station(
            site, store, clock=lambda: self.now, wall=lambda: NOON + self.now, **keys
        )
        self._running.callback(self.station.gatherer.close)
        return self.station

    def stop(self):
        self._running.close()

    def run(self, seconds):
        for _ in range(seconds):
            self.now += 1
            half = self.leak_m3_h / 2
            true = np.array([10.0, 8.0, FLOW_M3_H + half, FLOW_M3_H - half, 15.0])
            self.instrument.set(*self._random.normal(true, NOISE), 0.0)
            self.station.step()
        return view.state(self.station)

    def alarms(self):
        """The active ones, as an operator sees them."""
        own = view.own_alarms(view.state(self.station))
        return {alarm["key"]: alarm["priority"] for alarm in own if alarm["active"]}

    def journal(self, key):
        self.station.save()
        return [e.sentence() for e in self.station.store.journal() if e.alarm == key]

    @contextmanager
    def notifying(self):
        notifier, done = Notifier(self.station.site), threading.Event()
        threads = [threading.Thread(target=job) for job in notifier.jobs(self.station, done)]
        for thread in threads:
            thread.start()
        try:
            yield
        finally:
            done.set()
            for thread in threads:
                thread.join()
            notifier.close()
