"""Which of a compartment model's sources could give the readings alone."""

import numpy as np

from linewalker.kinds.water.compartments import Compartments
from linewalker.kinds.water.likelihood import ModelError, Observations
from linewalker.kinds.water.ranking import Candidate, Ranking, rank
from linewalker.kinds.water.rows import SPENT, Departures

_SLOTS = 200  # over about six of the model's settling times
_WITHIN_A_SLOT = 0.35  # the deviation of a start from its slot's edge
_AGES_A_SLOT = 4  # at which the step response is found
_FREE_SPANS = 50  # of an injection of any shape: few enough that it cannot fit everything
_MOST_TIMES = 600  # of the readings; three to a slot hold all that the slots can show


def single_sources(
    model: Compartments, sources: list[int], changes: Departures, tolerance: float
) -> list[Candidate]:
    """Best first."""
    every = len(changes.t_s) // _MOST_TIMES + 1
    t_s, table = changes.t_s[::every], changes.values[::every]
    sensors, samples = np.nonzero(np.isfinite(table.T))
    values = table[samples, sensors]
    if len(t_s) < 2 or not len(values):
        return []
    slot_s = float(t_s[-1] - t_s[0]) / _SLOTS
    spent = values > SPENT * changes.room[::every][samples, sensors]
    white, wander = changes.jitters[sensors], changes.wanders[sensors]
    raised = changes.raised[::every][samples, sensors]
    seen = Observations(t_s[samples], sensors, values, white, wander, spent, raised)
    error = ModelError(tolerance, tolerance, _WITHIN_A_SLOT * slot_s)
    ranking = Ranking(seen, error, slot_s, thorough=True)
    ages = (t_s[samples, None] - t_s[0]) / slot_s - np.arange(_SLOTS + 1)
    ages = (_AGES_A_SLOT * ages).round().astype(int).clip(0, _AGES_A_SLOT * _SLOTS)
    steps = model.steps(slot_s / _AGES_A_SLOT, _AGES_A_SLOT * _SLOTS + 1, changes.places)
    found: list[Candidate] = []
    for source in sources:
        responses = (-np.diff(steps[ages, sensors[:, None], source], axis=1)).clip(0).T[None]
        responses = responses.astype(np.float32)
        found += ranking.steady(source, responses, t_s[0])
        found += ranking.free(source, responses, t_s[0], _SLOTS // _FREE_SPANS)
    return rank(found)
