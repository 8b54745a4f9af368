"""A program's steps in numpy or ulab. `signals` has a row a sample, after one for the last batch.

A call of ulab costs as much as thirty products, so a stage takes the whole batch in each call.
Only what feeds back on itself goes a sample at a time.
"""

from linewalker_core.arrays import np
from linewalker_core.native import Any

_MOST_COMPOSED = 12  # signals; a larger matrix costs more than the calls that it saves
_CONSTANT = -1  # in a signal's place


def _rows(step: dict[str, Any]) -> list[Any]:
    if step["op"] == "linear":
        return list(step["rows"])
    sources = step.get("sources") or range(step["source"], step["source"] + step["count"])
    return [[0, 0, [signal], [1]] for signal in sources]


def _written(steps: list[Any]) -> list[int]:
    return sorted({step["first"] + i for step in steps for i in range(len(_rows(step)))})


class _Sums:
    """Rows of a program, as a matrix on the span of signals that they read."""

    def __init__(self, rows: list[Any]) -> None:
        reads = [signal for row in rows for signal in row[2]] or [0]
        self._start, self._stop = min(reads), max(reads) + 1
        self._matrix = np.zeros((self._stop - self._start, len(rows)))
        for i, (shift, _, signals, weights) in enumerate(rows):
            for j, weight in enumerate(weights):
                self._matrix[signals[j] - self._start, i] = weight / (1 << shift)
        constants = [row[1] / (1 << row[0]) for row in rows]
        self._constants = np.array(constants) if any(constants) else None

    def of(self, signals: Any, start: int, stop: int) -> Any:
        sums = np.dot(signals[start:stop, self._start : self._stop], self._matrix)
        return sums if self._constants is None else sums + self._constants


class _FloatStep:
    def __init__(self, step: dict[str, Any], program: dict[str, Any]) -> None:
        rows = _rows(step)
        self._sums, self._drag = _Sums(rows), 1 << step["shift"] if step["op"] == "drag" else 0
        self.first, self.last = step["first"], step["first"] + len(rows)
        self._limit = float(1 << program["bits"][self.first] - 1)

    def apply(self, signals: Any, start: int, stop: int) -> None:
        value = self._sums.of(signals, start, stop)
        if self._drag:
            value = value * abs(value) / self._drag
        signals[start:stop, self.first : self.last] = np.clip(value, -self._limit, self._limit - 1)


class Delay:
    def __init__(self, step: dict[str, Any], program: dict[str, Any]) -> None:
        sources = step["sources"]
        self.first, self.last = step["first"], step["first"] + len(sources)
        self._source, self._steps = sources[0], step["steps"]
        in_a_row = list(sources) == list(range(sources[0], sources[0] + len(sources)))
        self._sums = None if in_a_row else _Sums(_rows(step))
        self._past = np.array([[float(program["rest"][i]) for i in sources]] * self._steps)

    def apply(self, signals: Any, start: int, stop: int) -> None:
        if self._sums:
            value = self._sums.of(signals, start, stop)
        else:
            value = signals[start:stop, self._source : self._source + self.last - self.first]
        self._past = past = np.concatenate((self._past, value), axis=0)
        signals[start:stop, self.first : self.last] = past[start - 1 : stop - 1, :]

    def advance(self, rows: int) -> None:
        """So many of the batch's rows count, and the rest are dropped."""
        self._past = self._past[rows : rows + self._steps, :]


class _Loop:
    """Steps that read what they wrote for the sample before."""

    def __init__(self, steps: list[Any]) -> None:
        self._steps = steps

    def apply(self, signals: Any, start: int, stop: int) -> None:
        for row in range(start, stop):
            for step in self._steps if row > 1 else ():
                own = signals[row - 1 : row, step.first : step.last]
                signals[row : row + 1, step.first : step.last] = own
            for step in self._steps:
                step.apply(signals, row, row + 1)


class _StateSpace:
    """A loop of linear steps as x = A x + B u, with B u for the whole batch in one call.

    The states are clamped together, once a sample.
    """

    def __init__(self, steps: list[Any], program: dict[str, Any]) -> None:
        states = _written(steps)
        self._first, self._last = states[0], states[-1] + 1
        self._a, inputs = np.zeros((len(states), len(states))), []
        for i, terms in enumerate(_composed(steps, states)):
            for j, state in enumerate(states):
                self._a[i, j] = terms.pop(state, 0.0)
            constant = terms.pop(_CONSTANT)
            inputs.append([0, constant, list(terms), list(terms.values())])
        self._inputs = _Sums(inputs)
        self._low = np.array([-float(1 << program["bits"][state] - 1) for state in states])
        self._high = -self._low - 1

    def apply(self, signals: Any, start: int, stop: int) -> None:
        a, low, high, dot, clip = self._a, self._low, self._high, np.dot, np.clip
        x = signals[start - 1, self._first : self._last]
        rows = self._inputs.of(signals, start, stop)
        for row in rows:
            row += dot(a, x)
            row[:] = x = clip(row, low, high)
        signals[start:stop, self._first : self._last] = rows


def _composed(steps: list[Any], states: list[int]) -> list[dict[int, float]]:
    """Each state after these steps, as weights on the signals before them."""
    after: dict[int, dict[int, float]] = {}
    for step in steps:
        before = dict(after)
        for i, (shift, constant, signals, weights) in enumerate(step["rows"]):
            after[step["first"] + i] = terms = {_CONSTANT: constant / (1 << shift)}
            for j, signal in enumerate(signals):
                for source, weight in before.get(signal, {signal: 1.0}).items():
                    terms[source] = terms.get(source, 0.0) + weight * weights[j] / (1 << shift)
    return [after[state] for state in states]


def runs(steps: list[Any]) -> list[tuple[bool, list[Any]]]:
    """Runs of steps, and whether each is a loop. Small linear loops that follow are joined."""
    found: list[tuple[bool, list[Any]]] = []
    spans, reach = [(step["first"], step["first"] + len(_rows(step))) for step in steps], -1
    for i, step in enumerate(steps):
        reads = {signal for row in _rows(step) for signal in row[2]}
        later = [
            j for j in range(i, len(steps)) if any(spans[j][0] <= s < spans[j][1] for s in reads)
        ]
        if i > reach:
            found.append((bool(later), []))
        found[-1][1].append(step)
        reach = max([reach] + later)
        two_loops = i >= reach and len(found) > 1 and found[-1][0] and found[-2][0]
        if two_loops and is_state_space(found[-2][1] + found[-1][1]):
            last = found.pop()[1]
            found[-1][1].extend(last)
    return found


def is_state_space(loop: list[Any]) -> bool:
    states = _written(loop)
    in_a_row = states[-1] + 1 - states[0] == len(states)
    is_small = len(loop) == 1 or len(states) <= _MOST_COMPOSED
    return in_a_row and is_small and all(step["op"] == "linear" for step in loop)


def stages(program: dict[str, Any]) -> tuple[list[Any], list[Delay]]:
    """What to `apply` to a batch, in order, and the delays in all of that."""
    found: list[Any] = []
    delays: list[Delay] = []
    for is_loop, run in runs(program["steps"]):
        if is_loop and is_state_space(run):
            found.append(_StateSpace(run, program))
            continue
        steps = [(Delay if step["op"] == "delay" else _FloatStep)(step, program) for step in run]
        delays += [step for step in steps if isinstance(step, Delay)]
        found.append(_Loop(steps) if is_loop else steps[0])
    return found, delays
