"""Writes imported constants into the firmware's source, so that each is defined once.

MicroPython folds only a module's own `const`s. Looking one up elsewhere takes microseconds, and
viper code cannot compute with it at all.
"""

import ast
from collections.abc import Callable, Collection, Mapping
from functools import cache


def fold_constants(sources: Mapping[str, str]) -> dict[str, str]:
    """Each module's text, by its dotted name. Lines keep their numbers, for tracebacks."""
    trees = {name: ast.parse(text) for name, text in sources.items()}

    @cache
    def imported(module: str) -> dict[str, int]:
        """By the name that this module knows it under: `NAME`, or `other.NAME`."""
        found: dict[str, int] = {}
        for node in trees[module].body:
            if isinstance(node, ast.ImportFrom) and node.module in trees:
                for alias in node.names:
                    local, whole = alias.asname or alias.name, f"{node.module}.{alias.name}"
                    if whole in trees:
                        found |= {f"{local}.{k}": v for k, v in defined(whole).items()}
                    elif alias.name in defined(node.module):
                        found[local] = defined(node.module)[alias.name]
        return found

    @cache
    def defined(module: str) -> dict[str, int]:
        return _constants(trees[module], imported(module))

    return {name: _substituted(text, imported(name)) for name, text in sources.items()}


def with_own_constants(text: str) -> str:
    """A module whose imported constants are folded, with its own folded too."""
    return _substituted(text, _constants(ast.parse(text), {}))


def without_constants(sources: Mapping[str, str]) -> dict[str, str]:
    """Folded modules by path, less their constants' names, which would fill kilobytes of heap."""
    names = {
        path.removesuffix(".py").replace("/", "."): set(_constants(ast.parse(text), {}))
        for path, text in sources.items()
    }
    names["linewalker_core.native"] = {"Any", "const", "ptr8", "ptr16", "ptr32"}  # only compiled

    def kept(node: ast.stmt) -> str | None:
        match node:
            case ast.Assign([ast.Name()], ast.Call(ast.Name("const"))):
                return ""
            case ast.ImportFrom(str(module)) if module in names:
                node.names = [alias for alias in node.names if alias.name not in names[module]]
                return ast.unparse(node) if node.names else ""
        return None

    return {path: _rewritten(with_own_constants(text), kept) for path, text in sources.items()}


def without_definitions(text: str, names: Collection[str]) -> str:
    """The module, with these functions and classes set to None."""

    def kept(node: ast.stmt) -> str | None:
        is_unused = isinstance(node, ast.FunctionDef | ast.ClassDef) and node.name in names
        return f"{node.name} = None" if is_unused else None  # type: ignore[attr-defined]

    return _rewritten(text, kept)


def _rewritten(text: str, replacement: Callable[[ast.stmt], str | None]) -> str:
    lines = text.splitlines()
    for node in ast.parse(text).body:
        if (line := replacement(node)) is not None:
            last = node.end_lineno or node.lineno
            lines[node.lineno - 1 : last] = [line] + [""] * (last - node.lineno)
    return "\n".join(lines) + "\n"


def _constants(tree: ast.Module, imported: dict[str, int]) -> dict[str, int]:
    found: dict[str, int] = {}
    for node in tree.body:
        match node:
            case ast.Assign([ast.Name(name)], ast.Call(ast.Name("const"), [value])):
                text = _substituted(ast.unparse(value), imported | found)
                found[name] = eval(text, {"__builtins__": {}})  # arithmetic on literals
    return found


def _substituted(text: str, values: Mapping[str, int]) -> str:
    uses = []
    for node in ast.walk(ast.parse(text)) if values else ():
        match node:
            case ast.Name(name, ast.Load()) if name in values:
                uses.append((node.lineno, node.col_offset, name))
            case ast.Attribute(ast.Name(owner), name, ast.Load()) if f"{owner}.{name}" in values:
                uses.append((node.lineno, node.col_offset, f"{owner}.{name}"))
    lines = text.encode().splitlines(keepends=True)  # columns count bytes
    for number, column, name in sorted(uses, reverse=True):
        line = lines[number - 1]
        if line.startswith(name.encode(), column):
            lines[number - 1] = b"%s(%d)%s" % (
                line[:column],
                values[name],
                line[column + len(name) :],
            )
    return b"".join(lines).decode()
