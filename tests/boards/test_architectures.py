"""The machine code of an ESP32 and an RP2350, in qemu-user, bit for bit against CPython."""

import numpy as np
import pytest

from linewalker.kinds.table import design_nodes, load_site
from linewalker.nodes.bundle import HOT, build_bundle
from linewalker.nodes.mpy import ASSEMBLER, VIPER, machine_functions
from linewalker.nodes.wiring import wire
from linewalker_core import plan as plans
from linewalker_core.fixed import FixedEngine
from linewalker_hil.shipped import example
from manifolds import manifold
from peers import ROOT
from played import Call, growing_noise, viper_calls, viper_functions
from qemu import PROCESSORS, run_calls


def assert_the_same(architecture, coded_calls, folder):
    given = [(code, convention, call.before) for code, convention, call in coded_calls]
    outcomes = run_calls(architecture, given, folder)
    for (_, _, call), (result, buffers) in zip(coded_calls, outcomes, strict=True):
        assert call.result in (None, result) and buffers == call.after, call.name


@pytest.fixture(scope="module")
def kernels(lox):
    """The LOX stand's, the largest, a wave node's and the first release's, each with its calls."""
    largest = manifold(*[(1.5 + i / 2, 0.12, 100) for i in range(6)], demand=True)
    sites = lox, largest, load_site(example("water-main.toml"))
    made = [wire(site, design_nodes(site)[0], timed=False).plan for site in sites]
    made.append(plans.load(str(ROOT / "tests/released/1/plan.lwp")) | {"wiring": made[0]["wiring"]})
    recorded = []
    for plan in made:
        program, calls = plan["program"], []
        engine, codes = FixedEngine(program), growing_noise(program, np.random.default_rng(2), 120)
        for row in range(0, 120, 4):
            engine.take_seen()
            engine.wait(3 + row % 3, row % 8)
            calls.append(
                Call("run", engine.kernel, engine.memory, codes, row * program["inputs"], 4)
            )
        recorded.append((plan, calls))
    return recorded


@pytest.mark.parametrize("architecture", PROCESSORS)
def test_each_plan_s_kernel_gives_the_host_s_integers(kernels, architecture, tmp_path):
    coded = []
    for plan, calls in kernels:
        ((kind, code),) = machine_functions(
            build_bundle(plan, architecture)["linewalker_kernel.mpy"]
        )
        coded += [(code, "viper" if kind == VIPER else "registers", call) for call in calls]
    assert_the_same(architecture, coded, tmp_path)


@pytest.mark.parametrize("architecture", PROCESSORS)
def test_the_other_viper_functions_give_the_host_s_integers(architecture, tmp_path):
    plan, calls = viper_calls()
    files, codes = build_bundle(plan, architecture), {}
    for path, names in viper_functions().items():
        compiled = machine_functions(files[path.replace(".py", ".mpy")])
        vipers = [(code, "viper") for kind, code in compiled if kind == VIPER]
        thumbs = [(code, "listed") for kind, code in compiled if kind == ASSEMBLER]
        own = dict(zip(names, vipers, strict=True)) | dict(
            zip(HOT.get(path, ()), thumbs, strict=False)
        )
        codes |= {(path, name): code for name, code in own.items()}
    # It calls another viper function, which takes MicroPython itself.
    calls = [call for call in calls if call.name[1] != "_measure"]
    assert {call.name for call in calls} >= {(p, n) for p, names in HOT.items() for n in names}
    assert_the_same(architecture, [(*codes[call.name], call) for call in calls], tmp_path)


def test_a_wrong_instruction_would_be_noticed(kernels, tmp_path):
    plan, calls = kernels[0]
    changed = {
        **plan["program"],
        "tests": [[s, d + 1, *b] for s, d, *b in plan["program"]["tests"]],
    }
    module = build_bundle({**plan, "program": changed}, "xtensawin")["linewalker_kernel.mpy"]
    with pytest.raises(AssertionError, match="run"):
        coded = [(machine_functions(module)[0][1], "viper", call) for call in calls]
        assert_the_same("xtensawin", coded, tmp_path)
