import numpy as np
import pytest

from linewalker.kinds.feed.lumped.decoupling import decouple
from linewalker.kinds.feed.lumped.design import design_lumped
from linewalker.nodes.proof import DesignError
from linewalker_core.fixed import FixedEngine
from linewalker_core.floating import FloatEngine
from linewalker_core.sprt import HEALTHY_ENERGY
from manifolds import leak, samples


@pytest.fixture(scope="module")
def bank(lox_design):
    return design_lumped(lox_design.point, lox_design.disturbance, lox_design.dt_s, ["uio"])


@pytest.mark.parametrize("engine_type", [FixedEngine, FloatEngine])
@pytest.mark.parametrize("pipe", range(4))
def test_each_observer_of_the_bank_is_blind_to_its_own_pipe_alone(lox, bank, pipe, engine_type):
    block = samples(lox, leak(bank.point.names[pipe], 4, 0.1), seconds=0.2)
    engine = engine_type(bank.plan["program"])
    engine.wait(1000, 0)
    engine.run(bank.converter.codes(block.values).ravel().data, 0, len(block))
    # Each has three pressure errors, then three flow balances, which ring as the true flows do.
    energies = np.reshape([engine.energy(j) for j in range(24)], (4, 6)) / HEALTHY_ENERGY
    loudest = energies[:, :3].max(axis=1)
    assert loudest[pipe] < 1 and np.delete(loudest, pipe).min() > 3


def test_an_input_that_no_sensor_sees_is_refused():
    with pytest.raises(DesignError, match="rank"):
        decouple(np.eye(2) / 2, np.eye(1, 2), np.array([0.0, 1.0]), np.zeros((2, 1)))


def test_an_input_with_an_unstable_zero_is_refused():
    # From the input to the sensor this is (z - 2) / z².
    delay = np.eye(2, k=1)
    with pytest.raises(DesignError, match="detectable"):
        decouple(delay, np.eye(1, 2), np.array([1.0, -2.0]), np.zeros((2, 1)))
    decouple(delay, np.eye(1, 2), np.array([1.0, -0.5]), np.zeros((2, 1)))
