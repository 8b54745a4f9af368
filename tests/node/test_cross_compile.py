import ast
import re

import mpy_cross
import pytest

from linewalker.base.errors import RunError
from linewalker.kinds.table import design_nodes
from linewalker.nodes.bundle import build_bundle, firmware_sources, machine_code_bytes
from linewalker.nodes.folding import without_constants
from linewalker.nodes.mpy import compile_module
from linewalker.nodes.wiring import wire
from manifolds import manifold


@pytest.fixture(scope="module")
def largest():
    site = manifold(*[(1.5 + i / 2, 0.12, 100) for i in range(6)], demand=True)
    return wire(site, design_nodes(site)[0], timed=False).plan


@pytest.mark.parametrize("architecture", ["armv6m", "armv7m", "xtensawin", "rv32imc"])
def test_the_firmware_and_the_largest_kernel_compile(largest, architecture):
    files = build_bundle(largest, architecture, bench=architecture == "armv6m")
    assert [name for name in files if name.endswith(".py")] == ["main.py"]
    total, kernel = machine_code_bytes(files)
    assert 8000 < kernel < len(files["linewalker_kernel.mpy"]) < kernel + 500
    if architecture == "xtensawin":
        assert total - kernel <= 28000 + 5500 * ("flows" in largest)  # an ESP32 has little room


def test_a_compiler_that_complains_has_failed_whatever_its_exit_status(tmp_path, monkeypatch):
    compiler = tmp_path / "mpy-cross"
    compiler.write_text("#!/bin/sh\necho 'ERROR: xtensa bccz out of range'\n: > module.mpy\n")
    compiler.chmod(0o755)
    monkeypatch.setattr(mpy_cross, "mpy_cross", str(compiler))
    with pytest.raises(RunError, match="bccz out of range"):
        compile_module("kernel.py", "far = 1", "xtensawin")


def test_a_board_gets_each_constant_s_value_and_never_its_name():
    sources = firmware_sources()
    names = {n for text in sources.values() for n in re.findall(r"^(\w+) = const", text, re.M)}
    for path, text in without_constants(sources).items():
        nodes = list(ast.walk(ast.parse(text)))
        own = {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        used = {getattr(n, field, "") for n in nodes for field in ("id", "attr", "name")}
        assert not (used - own) & names, path
        assert text.count("\n") == sources[path].count("\n")
