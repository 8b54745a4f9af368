"""Makes the viper twins that `native.as_viper` asks for, so that both engines have one source.

A call is slow in viper, gives an object, and cannot be compiled to Thumb code at all.
"""

import ast
from collections.abc import Mapping
from copy import deepcopy

_LAWS = "linewalker_core.links"
_ON_INTEGERS = {
    "abs": "{0} if {0} >= 0 else 0 - {0}",
    "min": "{0} if {0} < {1} else {1}",
    "max": "{0} if {0} > {1} else {1}",
    "quotient": "{0} // {1}",
}


def with_twins(sources: Mapping[str, str]) -> dict[str, str]:
    """By dotted name. A twin comes at its module's end, so that lines keep their numbers."""
    laws, twinned = _functions(sources[_LAWS]), dict(sources)
    for module, text in sources.items():
        for node in ast.parse(text).body if "as_viper(" in text else ():
            match node:
                case ast.Assign([ast.Name(name)], ast.Call(ast.Name("as_viper"), [ast.Name(of)])):
                    twin = _Inlined(laws).visit(_functions(text)[of])
                    twin.name = name
                    twinned[module] += (
                        "\n\nfrom linewalker_core.native import micropython\n\n\n"
                        "@micropython.viper\n"
                        f"{ast.unparse(ast.fix_missing_locations(twin))}\n"
                    )
    return twinned


def _functions(text: str) -> dict[str, ast.FunctionDef]:
    return {node.name: node for node in ast.parse(text).body if isinstance(node, ast.FunctionDef)}


class _Inlined(ast.NodeTransformer):
    """A law is called as all of an assignment's right side. Its locals become the caller's."""

    def __init__(self, laws: Mapping[str, ast.FunctionDef]) -> None:
        self._laws = laws
        self._arguments: dict[str, ast.expr] = {}

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self._arguments.get(node.id, node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        arguments = [f"({ast.unparse(self.visit(argument))})" for argument in node.args]
        return ast.parse(_ON_INTEGERS[ast.unparse(node.func)].format(*arguments), mode="eval").body

    def visit_Assign(self, node: ast.Assign) -> ast.AST | list[ast.AST]:
        match node.value:
            case ast.Call(ast.Name(name), given) if name not in _ON_INTEGERS:
                law, inner = deepcopy(self._laws[name]), _Inlined(self._laws)
                inner._arguments = {a.arg: b for a, b in zip(law.args.args, given, strict=True)}
                *steps, last = (inner.visit(line) for line in law.body)
                return [
                    *steps[bool(ast.get_docstring(law)) :],
                    ast.Assign(node.targets, last.value),
                ]
        return self.generic_visit(node)
