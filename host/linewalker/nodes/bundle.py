"""The files that go on a board: firmware and kernel compiled for its chip, and the plan."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from linewalker.base.errors import InputError
from linewalker.nodes.folding import fold_constants, without_constants, without_definitions
from linewalker.nodes.inlining import with_twins
from linewalker.nodes.mpy import compile_module, machine_functions
from linewalker.nodes.thumb.assembler import as_function
from linewalker.nodes.thumb.kernel import kernel_code
from linewalker.nodes.thumb.viper import with_thumb
from linewalker_core import plan as plans
from linewalker_core import unroll
from linewalker_core.fixed import FixedEngine
from linewalker_core.known_answer import answers

HOME = "linewalker"
SIGNATURE = b'"""Linewalker\'s main.py.'

_FIRMWARE = ("linewalker_core", "linewalker_node")
_MAIN = "linewalker_node/boards/main.py"
_KERNEL = "linewalker_kernel"
# By the key of a plan that needs it.
_OPTIONAL = {
    "demands": "linewalker_node/demands.py",
    "flows": "linewalker_core/flows.py",
    "history": "linewalker_node/history.py",
    "rupture": "linewalker_node/rupture.py",
    "trip": "linewalker_node/trip.py",
}
_CONVERTERS = {"ad7606": "Ad7606", "mcp3208": "Mcp3208", "onchip": "OnChip"}
_FLOAT_OBSERVERS = {"observe", "drop", "quotient", "flow_step"}
# The viper functions that loop over a batch, which an Arm core gets as Thumb code.
HOT = {
    "linewalker_core/checks.py": ["skim", "check"],
    "linewalker_core/flows.py": ["observe_fixed"],
    "linewalker_core/signature.py": ["_weigh"],
    "linewalker_node/blocks.py": ["add"],
    "linewalker_node/capture.py": ["_copy"],
    "linewalker_node/demands.py": ["_follow"],
    "linewalker_node/history.py": ["_add"],
    "linewalker_node/ring.py": ["put"],
    "linewalker_node/sampler.py": ["_scale"],
    "linewalker_node/trip.py": ["compare"],
}


@cache
def firmware_sources() -> dict[str, str]:
    """The node's two packages by path, ready for MicroPython, and without importing them."""
    paths, sources = {}, {}
    for package in _FIRMWARE:
        spec = find_spec(package)
        assert spec and spec.origin
        root = Path(spec.origin).parent
        for path in sorted(root.rglob("*.py")):
            name = path.relative_to(root.parent).as_posix()
            module = name.removesuffix(".py").removesuffix("/__init__").replace("/", ".")
            paths[module], sources[module] = name, path.read_text(encoding="utf-8")
    return {paths[module]: text for module, text in fold_constants(with_twins(sources)).items()}


@cache
def _lean_sources() -> dict[str, str]:
    return without_constants(firmware_sources())


def copy_firmware(folder: Path) -> None:
    for name, text in firmware_sources().items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, encoding="utf-8", newline="\n")


def build_bundle(
    plan: dict[str, Any],
    architecture: str | None,
    *,
    bench: bool = False,
    thumb: bool = True,
) -> dict[str, bytes]:
    """`main.py`, and the files of one version. With no architecture, the board must compile them.

    An Arm core gets Thumb code, unless `thumb` is false; any other gets viper.
    """
    wiring, whole = plan["wiring"], plan
    uarts = [wiring["uart"], *([wiring["bus"]["uart"]] if "bus" in wiring else [])]
    low = [uart[3] for uart in uarts] + ([wiring["trip"]] if "trip" in wiring else [])
    main = firmware_sources()[_MAIN].replace("LOW_PINS = ()", f"LOW_PINS = {low}")
    files = {"main.py": main.encode()}
    unused = {name for key, name in _OPTIONAL.items() if not plan.get(key)}
    sources = {
        name: _lean_sources()[name] for name in sorted(_sources(architecture, bench) - unused)
    }
    for name, definitions in _unused_definitions(plan).items():
        if name in sources:
            sources[name] = without_definitions(sources[name], definitions)
    is_thumb = thumb and (architecture or "").startswith("arm")
    if is_thumb:
        sources |= {
            name: with_thumb(sources[name], hot) for name, hot in HOT.items() if name in sources
        }
    if plan["engine"] == "fixed":
        program = plan["program"]
        code = as_function("run", kernel_code(program), 4) if is_thumb else unroll.source(program)
        sources[f"{_KERNEL}.py"] = "import micropython\n" + code
        delays = [step for step in program["steps"] if step["op"] == "delay"]
        plan = {**plan, "kernel": _KERNEL, "program": {**program, "steps": delays}}
    for name, text in sources.items():
        if architecture:
            files[name.removesuffix(".py") + ".mpy"] = compile_module(name, text, architecture)
        else:
            files[name] = text.encode()
    link = {"unit": plan["unit"], "link": plan["link"], "wiring": {"uart": wiring["uart"]}}
    files |= {"link.lwp": plans.encode(link), "plan.lwp": plans.encode(plan)}
    return files | known_answer(whole, files["plan.lwp"])


def _unused_definitions(plan: dict[str, Any]) -> dict[str, set[str]]:
    """By module. Whatever is loaded stays in the heap."""
    others = {name for adc, name in _CONVERTERS.items() if adc != plan["wiring"]["adc"]}
    on_floats = set() if plan.get("flows", {}).get("engine") == "float" else _FLOAT_OBSERVERS
    return {
        "linewalker_core/fixed.py": {"compile_kernel"},
        "linewalker_core/flows.py": on_floats,
        "linewalker_core/links.py": on_floats | {"steady_flow", "pipe_resistance"},
        "linewalker_core/plan.py": {"encode"},
        "linewalker_node/boards/converters.py": others,
    }


def known_answer(plan: dict[str, Any], plan_file: bytes) -> dict[str, bytes]:
    """The file by which a node checks its kernel against this one, which runs on CPython."""
    engine = FixedEngine(plan["program"]) if plan["engine"] == "fixed" else None
    if not (expected := answers(plan, engine)):
        return {}
    checksum = plans.decode(plan_file)["checksum"]
    return {"answer.lwp": plans.encode({"plan": checksum, "answer": expected})}


def machine_code_bytes(files: dict[str, bytes]) -> tuple[int, int]:
    """In all, and in the largest function."""
    modules = [data for name, data in files.items() if name.endswith(".mpy")]
    sizes = [len(code) for module in modules for _, code in machine_functions(module)]
    return sum(sizes), max(sizes, default=0)


def _sources(architecture: str | None, bench: bool) -> set[str]:
    """The modules that the firmware can import; core also holds models that only the host runs."""
    sources = firmware_sources()
    wanted = {name for name in sources if not name.startswith("linewalker_core/")}
    unused = ["main", "simulated", *([] if bench else ["bench"])]
    unused += ["rp2", "pio"] if architecture == "xtensawin" else []
    wanted -= {f"linewalker_node/boards/{name}.py" for name in unused}
    waiting = list(wanted)
    while waiting:
        lines = sources[waiting.pop()].splitlines()
        imports = " ".join(line for line in lines if line.lstrip().startswith("from linewalker_c"))
        for word in ["__init__", *imports.replace(".", " ").replace(",", " ").split()]:
            if (name := f"linewalker_core/{word}.py") in sources and name not in wanted:
                wanted.add(name)
                waiting.append(name)
    return wanted


def write_bundle(files: dict[str, bytes], folder: Path) -> None:
    """Lay the files out in `folder` as they would be on a board."""
    main = folder / "main.py"
    try:
        if main.exists() and not main.read_bytes().startswith(SIGNATURE):
            raise InputError(main, None, "is not Linewalker's and would be lost; name a new folder")
        for name, data in {**files, "../current": b"a"}.items():
            path = main if name == "main.py" else folder / HOME / "a" / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data)
    except OSError as error:
        raise InputError(folder, None, f"cannot be written: {error.strerror}") from None
