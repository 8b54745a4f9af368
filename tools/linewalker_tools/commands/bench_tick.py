from pathlib import Path
from typing import Annotated, Any

import typer

from linewalker.base.section import Section
from linewalker_tools.options import Json
from linewalker_tools.output import Output


def bench_tick(
    image: Annotated[Path, typer.Option(help="A MicroPython image for the Pico, as a UF2 file.")],
    site_path: Annotated[
        Path | None,
        typer.Argument(metavar="[SITE]", help="Its node has detectors; the LOX stand by default."),
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Run for about 1 s, not 5.")] = False,
    viper: Annotated[bool, typer.Option("--viper", help="An ESP32's code, not Thumb.")] = False,
    paced: Annotated[bool, typer.Option("--paced", help="An ESP32's main loop too.")] = False,
    as_json: Json = False,
) -> None:
    """Time a node under load on an emulated RP2040, beside a textbook observer in ulab."""
    from linewalker.kinds.table import load_site
    from linewalker_hil.shipped import example
    from linewalker_tools.tick import Setup, measure

    output, site = Output(as_json), load_site(site_path or example("lox-stand.toml"))
    figures = measure(site, Setup(image, quick, viper, paced), output.say)
    output.sections(_sections(figures))
    output.document({"emulated": True, **figures})


def _sections(figures: dict[str, Any]) -> list[Section]:
    textbook = figures["ulab_textbook_us"]
    times = [
        ("Work for one sample: sampling, checks and all detectors", "µs"),
        ("Mean", f"{figures['sample_us_mean']:.0f}"),
        ("In the median batch", f"{figures['tick_us_median']:.0f}"),
        ("In the worst batch", f"{figures['tick_us_max']:.0f}"),
        ("One textbook observer in ulab", str(textbook or "not measured: the image has no ulab")),
    ]
    memory = (
        "Sampling at {rate_hz:g} Hz, processed in batches of {batch_samples:g} by {kernel} code. "
        "Memory allocated: {bytes_per_tick:g} bytes per sample and {bytes_per_poll:g} per poll, "
        "with {free_heap_bytes} bytes free. A real board is slower, as the emulator has no "
        "flash-cache misses."
    )
    load = (
        "{missed_samples} of {samples} samples missed, with {collections} forced garbage "
        "collections and {polls_answered} polls answered ({polls_unanswered} not). "
        "The RS-485 bus was released at most {bus_held_us:.0f} µs after a reply."
    )
    if figures["leak_injected"]:
        load += " The leak made in {leak_injected} was "
        load += "reported in {leak_named}." if figures["leak_named"] else "not reported."
    if figures["flow_observers_us"]:
        times.insert(-1, ("The flow observers alone", f"{figures['flow_observers_us']:.1f}"))
    if "trip_latency_ms" in figures:
        load += " The trip output fell at most {trip_latency_ms:.1f} ms after the first sample "
        load += "past its limit, in {trips} trials."
    if "recorded_samples" in figures:
        load += " {recorded_samples} samples were recorded over USB, and {recording_lost} lost."
    return [
        Section("Time", memory.format(**figures), times),
        Section("Under load", load.format(**figures)),
    ]
