"""Prints docs/registers.md, with every address and code taken from the register map itself."""

from importlib.resources import files

from linewalker_core import registers


def register_page() -> str:
    template = files("linewalker_tools").joinpath("templates/registers.md")
    listed = {
        table.lower(): ", ".join(
            f"{code} {name}" for code, name in enumerate(getattr(registers, table)) if name
        )
        for table in ("STATUSES", "QUALITIES", "CAUSES", "SCHEMES", "CLOCKS", "TRIPS")
    }
    return template.read_text(encoding="utf-8").format_map(vars(registers) | listed)


if __name__ == "__main__":
    print(register_page(), end="")
