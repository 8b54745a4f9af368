"""Compiles the firmware's hottest viper functions to Thumb code, so that each has one source.

Viper keeps three locals in registers, and makes a value of every comparison. This keeps nine, and
branches, which is about three times as fast. It takes only integers and pointers.
"""

import ast
from collections import Counter
from collections.abc import Collection

from linewalker.nodes.folding import with_own_constants
from linewalker.nodes.thumb.assembler import SP, Assembler, If, Label, Op, as_function

_TEMPORARIES = 4  # r0 to r3
_HOMES = (4, 5, 6, 7, 8, 9, 10, 11, 12)
_SIZES = {"ptr8": 1, "ptr16": 2, "ptr32": 4}
_OPS = {ast.BitAnd: Op.AND, ast.BitOr: Op.OR, ast.BitXor: Op.XOR, ast.Mult: Op.MUL}
_OPS |= {ast.LShift: Op.LSL, ast.RShift: Op.ASR}
_TESTS = {ast.Eq: If.EQ, ast.NotEq: If.NE, ast.Lt: If.LT, ast.LtE: If.LE}
_TESTS |= {ast.Gt: If.GT, ast.GtE: If.GE}
_LOOP_TURNS = 8  # a guess, for choosing which locals get registers


def function_code(source: str, name: str) -> list[int]:
    """A function of this module. r0 points to its arguments, a word each."""
    return _Function(_find(ast.parse(with_own_constants(source)), name)).halfwords()


def with_thumb(source: str, names: Collection[str]) -> str:
    """The module, with these functions passing their arguments to Thumb code."""
    lines, tree, added = source.splitlines(keepends=True), ast.parse(source), ""
    for name in names:
        function = _find(tree, name)
        arguments = [argument.arg for argument in function.args.args]
        body = [f"_to = ptr32(_{name}_arguments)"]
        body += [f"_to[{i}] = int({argument})" for i, argument in enumerate(arguments)]
        body += [
            ("return int(%s)" if function.returns else "%s") % f"_{name}_code(_{name}_arguments)"
        ]
        first, last = function.body[0].lineno - 1, function.end_lineno or 0
        lines[first:last] = [f"    {'; '.join(body)}\n"] + ["\n"] * (last - first - 1)
        added += f"_{name}_arguments = bytearray({4 * len(arguments)})\n"
        added += as_function(f"_{name}_code", function_code(source, name), 1)
    return "".join(lines) + added


def _find(tree: ast.Module, name: str) -> ast.FunctionDef:
    return next(node for node in tree.body if getattr(node, "name", "") == name)  # type: ignore[return-value]


def _literal(node: ast.expr) -> int | None:
    if any(isinstance(part, ast.Name) for part in ast.walk(node)):
        return None
    return int(eval(ast.unparse(node), {"__builtins__": {}}))


def _count_uses(body: list[ast.stmt], weight: float, uses: Counter[str]) -> None:
    for statement in body:
        loops = isinstance(statement, ast.While | ast.For)
        own = weight * _LOOP_TURNS if loops else weight
        for field, value in ast.iter_fields(statement):
            if field in ("body", "orelse"):
                _count_uses(value, own if loops else own / 2, uses)
            elif isinstance(value, ast.AST | list):
                for part in value if isinstance(value, list) else [value]:
                    for node in ast.walk(part):
                        if isinstance(node, ast.Name) and node.id != "range":
                            uses[node.id] += own  # type: ignore[assignment]
        if isinstance(statement, ast.If) and isinstance(statement.body[-1], ast.Continue):
            weight /= 2 * _LOOP_TURNS**2  # what follows is the rare case


class _Function(Assembler):
    def __init__(self, function: ast.FunctionDef) -> None:
        super().__init__()
        arguments = function.args.args
        self._sizes = {a.arg: _SIZES.get(ast.unparse(a.annotation or a), 0) for a in arguments}
        uses: Counter[str] = Counter(dict.fromkeys(self._sizes, 0))
        _count_uses(function.body, 1, uses)
        ranked = [name for name, _ in uses.most_common()]
        loops = [n for n in ast.walk(function) if isinstance(n, ast.For)]
        stacked = ranked[len(_HOMES) :] + [f"{loop.lineno}" for loop in loops]  # their limits
        self._registers = dict(zip(ranked, _HOMES, strict=False))
        self._slots = {name: i for i, name in enumerate(stacked)}
        self._loops: list[Label] = []  # where `continue` goes
        self._end = Label()
        self.save_high()
        self.move_stack(-len(stacked))
        for argument in arguments:
            self.load_next(0, 1)
            self._keep(argument.arg, 1)
        self._block(function.body)
        self.place(self._end)
        self.move_stack(len(stacked))
        self.restore_high()

    def _keep(self, name: str, register: int) -> None:
        if name in self._registers:
            self.move(self._registers[name], register)
        else:
            self.store(register, SP, self._slots[name])

    def _block(self, body: list[ast.stmt]) -> None:
        for statement in body:
            self._statement(statement)

    def _statement(self, node: ast.stmt) -> None:
        match node:
            case ast.Expr(ast.Constant()):
                pass
            case ast.AugAssign(target, op, value):
                self._statement(ast.Assign([target], ast.BinOp(target, op, value)))
            case ast.Assign([ast.Name(name)], ast.BinOp(ast.Name(same), ast.Add(), right)) if (
                name == same and self._registers.get(name, 8) < 8
            ):
                self._binary(ast.Add(), self._registers[name], right, 0, self._registers[name])
            case ast.Assign([ast.Name(name)], ast.BinOp(ast.Name(same), ast.Add(), right)) if (
                name == same and name in self._registers
            ):
                self.add_high(self._registers[name], self._anywhere(right, 0))
            case ast.Assign([ast.Name(name)], value):
                self._keep(name, self._value(value, 0))
            case ast.Assign([ast.Subscript(ast.Name(pointer), index)], value):
                register = self._value(value, 0)
                base, offset = self._address(pointer, index, 1)
                self.store(register, base, offset, self._sizes[pointer])
            case ast.If(test, [ast.Continue()], []):
                self._jump(test, self._loops[-1], True, 0)
            case ast.If(test, body, otherwise):
                other, end = Label(), Label()
                self._jump(test, other, False, 0)
                self._block(body)
                if otherwise:
                    self.branch(end)
                self.place(other)
                self._block(otherwise)
                self.place(end)
            case ast.While(test, body, []):
                self._loop(test, body, [])
            case ast.For(ast.Name(name), ast.Call(ast.Name("range"), [limit]), body, []):
                self._keep(f"{node.lineno}", self._value(limit, 0))
                self._block(ast.parse(f"{name} = 0").body)
                test = ast.Compare(ast.Name(name), [ast.Lt()], [ast.Name(f"{node.lineno}")])
                self._loop(test, body, ast.parse(f"{name} += 1").body)
            case ast.Continue():
                self.branch(self._loops[-1])
            case ast.Return(value):
                self.move(0, self._value(value, 0) if value else 0)
                self.branch(self._end)
            case _:
                raise NotImplementedError(ast.unparse(node))

    def _loop(self, test: ast.expr, body: list[ast.stmt], step: list[ast.stmt]) -> None:
        top, again, end = Label(), Label(), Label()
        self._jump(test, end, False, 0)
        self.place(top)
        self._loops.append(again)
        self._block(body)
        self.place(self._loops.pop())
        self._block(step)
        self._jump(test, top, True, 0)
        self.place(end)

    def _jump(self, node: ast.expr, label: Label, when: bool, free: int) -> None:
        """To the label, if the node's truth is `when`."""
        match node:
            case ast.UnaryOp(ast.Not(), operand):
                self._jump(operand, label, not when, free)
            case ast.BoolOp(op, values):
                settles, past = isinstance(op, ast.Or), Label()
                for value in values[:-1]:
                    self._jump(value, label if settles == when else past, settles, free)
                self._jump(values[-1], label, when, free)
                self.place(past)
            case ast.Compare(left, [op], [right]):
                if (literal := _literal(right)) is not None and 0 <= literal < 256:
                    self.compare_byte(self._value(left, free), literal)
                else:
                    register = self._anywhere(left, free)
                    self.compare(register, self._anywhere(right, free + (register == free)))
                self.branch(label, If(_TESTS[type(op)] ^ (not when)))
            case _:
                self._jump(ast.Compare(node, [ast.NotEq()], [ast.Constant(0)]), label, when, free)

    def _anywhere(self, node: ast.expr, free: int) -> int:
        """As `_value`, but a local may stay in a high register."""
        return self._registers.get(getattr(node, "id", "")) or self._value(node, free)

    def _value(self, node: ast.expr, free: int) -> int:
        """A low register that holds it: a local's own, or else `free`. Higher ones are spoilt."""
        if free >= _TEMPORARIES:
            raise NotImplementedError(f"too deep an expression around {ast.unparse(node)}")
        if (literal := _literal(node)) is not None:
            self.set(free, literal)
            return free
        match node:
            case ast.Name(name) if self._registers.get(name, 8) < 8:
                return self._registers[name]
            case ast.Name(name) if name in self._registers:
                self.move(free, self._registers[name])
            case ast.Name(name):
                self.load(free, SP, self._slots[name])
            case ast.Subscript(ast.Name(pointer), index):
                self.load(free, *self._address(pointer, index, free), self._sizes[pointer])
            case ast.BinOp(left, op, right):
                self._binary(op, self._value(left, free), right, free + 1, free)
            case ast.IfExp(test, body, otherwise):
                other, end = Label(), Label()
                self._jump(test, other, False, free)
                self.move(free, self._value(body, free))
                self.branch(end)
                self.place(other)
                self.move(free, self._value(otherwise, free))
                self.place(end)
            case ast.Compare() | ast.UnaryOp(ast.Not()) | ast.BoolOp(_, [ast.Compare(), *_]):
                return self._value(ast.IfExp(node, ast.Constant(1), ast.Constant(0)), free)
            case _:
                raise NotImplementedError(ast.unparse(node))
        return free

    def _binary(self, op: ast.operator, left: int, right: ast.expr, free: int, to: int) -> None:
        literal, sign = _literal(right), {ast.Add: 1, ast.Sub: -1}.get(type(op))
        if sign and literal is not None and abs(literal) < 256:
            self.move(to, left)
            self.add_small(to, sign * literal)
        elif literal is not None and isinstance(op, ast.LShift | ast.RShift):
            shift = self.shift_left if isinstance(op, ast.LShift) else self.shift_right
            shift(to, left, literal)
        elif literal and isinstance(op, ast.FloorDiv) and literal.bit_count() == 1:
            self.shift_right(to, left, literal.bit_length() - 1)
        elif sign == 1 and to == left:
            self.add_high(to, self._anywhere(right, free))
        elif sign:
            (self.add if sign > 0 else self.subtract)(to, left, self._value(right, free))
        else:
            register = self._value(right, free)
            self.move(to, left)
            if isinstance(op, ast.FloorDiv):
                self._divide(to, register)
            else:
                self.op(_OPS[type(op)], to, register)

    def _divide(self, number: int, divisor: int) -> None:
        """Rounded down, by a positive number below 2**30; the processor cannot divide."""
        rest, count, sign = [r for r in range(8) if r not in (number, divisor)][:3]
        again, less = Label(), Label()
        self.push(rest, count, sign)
        self.shift_right(sign, number, 31)
        self.op(Op.XOR, number, sign)  # for a negative a, a // b is ~(~a // b)
        self.set_byte(rest, 0)
        self.set_byte(count, 32)
        self.place(again)
        self.add(number, number, number)
        self.op(Op.ADC, rest, rest)
        self.compare(rest, divisor)
        self.branch(less, If.LT)
        self.subtract(rest, rest, divisor)
        self.add_small(number, 1)
        self.place(less)
        self.add_small(count, -1)
        self.branch(again, If.NE)
        self.op(Op.XOR, number, sign)
        self.pop(rest, count, sign)

    def _address(self, pointer: str, index: ast.expr, free: int) -> tuple[int, int]:
        """A register, and how many items after it."""
        size, offset = self._sizes[pointer], _literal(index)
        if offset is not None and 0 <= offset < 32:
            return self._value(ast.Name(pointer), free), offset
        offset = 0
        if isinstance(index, ast.BinOp) and isinstance(index.op, ast.Add):
            for fixed, rest in ((index.right, index.left), (index.left, index.right)):
                if not offset and 0 < (_literal(fixed) or 0) < 32:
                    offset, index = _literal(fixed) or 0, rest
        register = self._value(index, free)
        if size > 1:
            self.shift_left(free, register, size // 2)
            register = free
        if pointer in self._registers:
            self.move(free, register)
            self.add_high(free, self._registers[pointer])
        else:
            self.add(free, register, self._value(ast.Name(pointer), free + 1))
        return free, offset
