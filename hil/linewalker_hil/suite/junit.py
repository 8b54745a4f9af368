"""A suite's results as JUnit XML, which CI servers read."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from linewalker_hil.suite.cases import CaseResult, printable
from linewalker_hil.suite.marking import describe


def junit_xml(name: str, properties: Mapping[str, str], results: Sequence[CaseResult]) -> str:
    verdicts = Counter(result.verdict for result in results)
    totals = {
        "name": printable(name),
        "tests": str(len(results)),
        "failures": str(verdicts["failed"]),
        "errors": str(verdicts["error"]),
        "time": f"{sum(result.wall_s for result in results):.3f}",
    }
    root = Element("testsuites", totals)
    suite = SubElement(root, "testsuite", totals)
    listed = SubElement(suite, "properties")
    for key, value in properties.items():
        SubElement(listed, "property", name=key, value=printable(value))
    for result in results:
        names = {"name": result.case.name, "classname": totals["name"]}
        case = SubElement(suite, "testcase", names, time=f"{result.wall_s:.3f}")
        if result.failures:
            tag = "error" if result.verdict == "error" else "failure"
            flaw = SubElement(case, tag, message=printable(result.failures[0]))
            flaw.text = _lines(result.failures)
        if result.found:
            SubElement(case, "system-out").text = _lines(map(describe, result.found))
    indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{tostring(root, "unicode")}\n'


def _lines(lines: Iterable[str]) -> str:
    return "\n".join(map(printable, lines))
