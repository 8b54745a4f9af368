from typing import Annotated, Any

import typer

from linewalker.base.section import Section
from linewalker_tools.options import Json
from linewalker_tools.output import Output


def selftest(
    port: Annotated[str, typer.Option(metavar="PATH", help="The board's USB port, or its bus.")],
    unit: Annotated[
        int | None, typer.Option(min=1, max=247, help="Looked for, if it is left out.")
    ] = None,
    baud: Annotated[int, typer.Option(min=1200, max=1_000_000, help="On RS-485.")] = 115200,
    parity: Annotated[str, typer.Option(metavar="none|even|odd")] = "none",
    stop_bits: Annotated[int, typer.Option(min=1, max=2)] = 1,
    seconds: Annotated[float, typer.Option(min=0.1, max=3600, help="How long to test.")] = 10,
    as_json: Json = False,
) -> None:
    """Test a flashed board: its timing, inputs and link."""
    from linewalker.base.errors import InputError
    from linewalker.nodes.link import NodeLink
    from linewalker.nodes.selftest import find_unit, patience_s, self_test
    from linewalker.site.node import Node
    from linewalker.sources.source import LinkError

    if parity not in ("none", "even", "odd"):
        raise InputError(None, "--parity", f'"{parity}" is not none, even or odd')
    output = Output(as_json)
    node = Node.model_validate({"baud": baud, "parity": parity, "stop_bits": stop_bits})
    try:
        node = node.model_copy(update={"unit": unit or find_unit(port, node)})
        timeout_s = patience_s(port, node)
    except LinkError as error:
        raise InputError(None, None, str(error)) from None
    with NodeLink(port, node, timeout_s) as link:
        output.say(f"Testing unit {node.unit} on {port} for {seconds:g} s.")
        result = self_test(link, seconds)
    if "inputs" in result.figures:
        output.sections(_sections(result.figures))
    output.sections([Section("Verdict", " ".join(result.problems) or "The board works.")])
    passed = not result.problems
    output.document(
        {"unit": node.unit, "passed": passed, "problems": result.problems, **result.figures}
    )


def _shown(value: float | None, form: str, otherwise: str = "too few samples") -> str:
    return otherwise if value is None else form.format(value)


def _sections(figures: dict[str, Any]) -> list[Section]:
    unchecked = {
        "none": "not needed: the node only samples",
        "float": "not made for the float engine",
    }.get(figures["engine"], "not made: the node has no reference result; flash it again")
    kernel = {"agrees": "passed: its results are the same as the host's", "not checked": unchecked}
    unmeasured = f"not measured: the samples are timed by the {figures['clock']}"
    period = f"{figures['period_us']:g} µs"
    rows = [
        ("Test", "Result"),
        ("Processor time per sample", _shown(figures["sample_us"], f"{{:.0f}} of {period}")),
        ("Timer jitter, since the start", _shown(figures["jitter_us"], "{} µs", unmeasured)),
        ("Missed samples", "{missed_samples} of {samples}".format(**figures)),
        ("Failed conversions", str(figures["converter_errors"])),
        ("Polls unanswered", "{polls_unanswered} of {polls}".format(**figures)),
        ("Damaged frames", str(figures["bad_frames"])),
        ("Arithmetic self-check", kernel[figures["kernel"]]),
    ]
    inputs = [("Channel", "Level", "Noise", "Status")] + [
        (
            str(entry["channel"]),
            _shown(entry["level_percent"], "{:.2f} %"),
            _shown(entry["noise_percent"], "{:.2g} %"),
            ": ".join(filter(None, (entry["status"], entry["fault"]))),
        )
        for entry in figures["inputs"]
    ]
    return [
        Section("Node", "", rows),
        Section("Inputs", "Numbered from 0 in the site file's order; in % of range.", inputs),
    ]
