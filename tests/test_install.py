"""A plain install needs no compiler, and prints on any code page."""

import os
import re
import subprocess
import sys
import tomllib
from functools import cache
from importlib import metadata
from itertools import product

import pytest
from packaging import tags
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name, parse_wheel_filename

from linewalker.base.errors import RunError
from linewalker.network.gas import density_kg_m3
from peers import LIMIT_S, ROOT, require

PLATFORMS = {
    "64-bit Raspberry Pi OS": ("linux", "Linux", "aarch64"),
    "Linux": ("linux", "Linux", "x86_64"),
    "Windows": ("win32", "Windows", "AMD64"),
}
PYTHONS = (3, 11), (3, 13), (3, 14)
GLIBC_MINOR = 36  # Debian 12's


def needed(markers):
    """The plain install's packages, with what each of them needs in turn."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    waiting, found = list(project["dependencies"]), {}
    for need in map(Requirement, waiting):
        name = canonicalize_name(need.name)
        if name not in found and (not need.marker or need.marker.evaluate(markers)):
            found[name] = need
            waiting += [text for package in installed(name) for text in package.requires or ()]
    return found


@cache
def installed(name):
    return list(metadata.distributions(name=name))[:1]


def wheels(names, folder):
    """Those that pip sees in the index that it is set up with. Its log lists those that it rejects.

    It is slow to start, and slower the more platforms it would accept.
    """
    script = """if True:
        import sys
        from pip._internal.cli.main import main
        for name in sys.argv[1:]:
            main(["index", "versions", "--log", name, "--retries=1", "--platform=any", name])
    """
    command = [sys.executable, "-c", script, *names]
    subprocess.run(command, cwd=folder, capture_output=True, timeout=LIMIT_S)
    found = {}
    for name in names:
        said = (folder / name).read_text()
        files = set(re.findall(r"/([\w.]+-\d[\w.]*(?:-[\w.]+){3}\.whl)", said))
        found[name] = list(map(parse_wheel_filename, require(files, f"an index that lists {name}")))
    return found


def compiled_needs(platform, python):
    """The packages that are not pure Python, and the tags of the wheels that serve."""
    system, name, machine = PLATFORMS[platform]
    markers = {"sys_platform": system, "platform_system": name, "platform_machine": machine}
    markers |= {"python_version": "{}.{}".format(*python), "extra": ""}
    markers |= {"python_full_version": "{}.{}.0".format(*python)}
    linux = [f"manylinux_2_{minor}" for minor in range(5, GLIBC_MINOR + 1)]
    linux += ["manylinux1", "manylinux2010", "manylinux2014"]
    kinds = ["win_amd64"] if system == "win32" else [f"{one}_{machine}" for one in linux]
    usable = {
        *tags.cpython_tags(python, ["cp{}{}".format(*python)], kinds),
        *tags.compatible_tags(python, platforms=kinds),
    }
    for name, need in needed(markers).items():
        if not any("-none-any" in (one.read_text("WHEEL") or "") for one in installed(name)):
            yield name, need, usable


def test_every_package_has_a_wheel(tmp_path):
    targets = list(product(PLATFORMS, PYTHONS))
    needs = [(target, *need) for target in targets for need in compiled_needs(*target)]
    listed = wheels({name for _, name, _, _ in needs}, tmp_path)
    lacking = [
        (target, name)
        for target, name, need, usable in needs
        if not any(
            version in need.specifier and usable & own for _, version, _, own in listed[name]
        )
    ]
    assert needs and not lacking


def test_the_source_uses_every_package_that_a_plain_install_asks_for():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    files = (path for folder in ("host", "hil", "tools") for path in (ROOT / folder).rglob("*.py"))
    source = "\n".join(path.read_text() for path in files)
    named = re.findall(
        r'(?:^ *(?:from|import) |(?:find_spec|package_folder)\(")(\w+)', source, re.M
    )
    by_module = metadata.packages_distributions()
    used = {canonicalize_name(name) for module in named for name in by_module.get(module, ())}
    asked = {canonicalize_name(Requirement(text).name) for text in project["dependencies"]}
    assert {name for name in asked if installed(name)} - used <= {"tzdata"}  # zoneinfo's


def test_a_composition_without_pyaga8_says_what_is_lacking(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyaga8", None)
    with pytest.raises(RunError, match="pip install pyaga8"):
        density_kg_m3({"methane": 1.0}, 50e5, 288.0)


def printing(script, **options):
    script = f"from linewalker_tools.output import *\n{script}"
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    return subprocess.run([sys.executable, "-c", script], env=environment, **options)


def test_letters_that_the_code_page_lacks_are_spelled_out():
    script = "Output(False).sections([Section('10 kΩ at 5 °C', rows=[['Δp1'], ['x']])])"
    said = printing(script, capture_output=True, check=True).stdout.decode("cp1252")
    assert "10 kohm at 5 °C" in said and r"\u0394p1" in said


def test_a_service_outlives_its_output():
    script = "out = Output(False, service=True); out.say('Δ'); out.say('b'); os._exit(7)"
    reader, writer = os.pipe()
    os.close(reader)
    assert printing(script, stdout=writer).returncode == 7
    os.close(writer)
