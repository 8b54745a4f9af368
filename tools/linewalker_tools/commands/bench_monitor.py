import tempfile
from pathlib import Path
from typing import Annotated

import typer

from linewalker_tools.options import Json, seconds
from linewalker_tools.output import Output


def bench_monitor(
    nodes: Annotated[int, typer.Option(min=2, max=100, help="Each is polled at 1 Hz.")] = 32,
    duration: Annotated[str, typer.Option(metavar="SPAN", help="After warming up.")] = "60s",
    leaks: Annotated[int, typer.Option(min=1, max=100, help="How many alarms to time.")] = 5,
    sites: Annotated[
        int | None, typer.Option(min=2, max=100, help="Measure so many small sites instead.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Measure the monitor's CPU and memory, and the time from a leak to the page."""
    from linewalker.base.section import Section
    from linewalker_hil.load import measure_latency, measure_load, measure_sites

    duration_s = seconds("--duration", duration) or 0.0
    with tempfile.TemporaryDirectory(prefix="linewalker-") as folder:
        measure = measure_sites if sites else measure_load
        load = measure(sites or nodes, duration_s, Path(folder))
        seeds = range(0 if sites else leaks)
        latencies = [measure_latency(seed, Path(folder)) for seed in seeds]
    subject = f"{sites} sites" if sites else f"{nodes} nodes"
    memory = ", ".join(f"{mb:.1f}" for mb in load["memory_mb"])
    rows = [
        ["Figure", "Measured"],
        [f"CPU for {subject}", f"{100 * load['core_share']:.1f} % of a core"],
        ["Memory from start to end", f"{memory} MB"],
        ["Rows a second; missed", f"{load['rows_per_s']:.2f}; {load['skipped_rows']:.0f}"],
    ]
    if latencies:
        rows.append(["Leak to page", f"{min(latencies):.2f} to {max(latencies):.2f} s"])
    output = Output(as_json)
    output.sections(
        [Section("The monitor", "Simulated plants; nodes on ptys, with no wire's delay.", rows)]
    )
    output.document({**load, "leak_to_page_s": latencies})
