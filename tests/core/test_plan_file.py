import pytest
from hypothesis import given
from hypothesis import strategies as st

from linewalker_core import plan as plans

PLAN = plans.encode({"site": "Prüfstand", "unit": 7})


def test_a_plan_comes_back_as_it_went_in():
    body = plans.decode(PLAN)
    assert (body["site"], body["unit"]) == ("Prüfstand", 7)
    assert PLAN.startswith(f"LWPLAN 1 {body['checksum']:08x}\n".encode())


@given(st.integers(0, len(PLAN) - 1), st.integers(1, 255), st.booleans())
def test_any_changed_or_lost_byte_is_refused(at, flip, cut):
    damaged = PLAN[:at] + (b"" if cut else bytes([PLAN[at] ^ flip]) + PLAN[at + 1 :])
    with pytest.raises(plans.PlanError):
        plans.decode(damaged)


def test_a_newer_format_is_told_from_damage():
    with pytest.raises(plans.PlanError) as caught:
        plans.decode(PLAN.replace(b"LWPLAN 1", b"LWPLAN 2"))
    assert caught.value.args[0] == plans.NEWER
