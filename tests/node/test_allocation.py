import numpy as np

from linewalker_core import plan as plans
from manifolds import leak, samples, sensor
from peers import PIPELINE_SCRIPT, on_micropython

SCRIPT = """
pipeline = Pipeline(plans.load("plan.lwp"), status)
frame, file = array("H", [0] * 8), open("codes", "rb")
before = after = 0
gc.collect()
gc.disable()
before = gc.mem_alloc()
micropython.heap_lock()
feed(file, frame, pipeline)
micropython.heap_unlock()
after = gc.mem_alloc()
print(json.dumps({
    "bytes": after - before,
    "samples": registers.number(status, registers.SAMPLES, 3),
    "events": registers.number(status, registers.LAST_EVENT, 2),
    "captures": [slot[registers.CAPTURE_READY] for slot in pipeline.captures.slots],
}))
"""


def test_100000_samples_with_alarms_allocate_nothing(tmp_path, lox, lox_design):
    faults = leak("s1", 0.3, 10), sensor("p_s3", "bias", 40, size="0.5 bar"), leak("main", 25, 70)
    codes = lox_design.converter.codes(samples(lox, *faults, seconds=100).values)
    (tmp_path / "plan.lwp").write_bytes(plans.encode(lox_design.plan))
    (tmp_path / "codes").write_bytes(np.asarray(codes, "<u2").tobytes())
    result = on_micropython(tmp_path, PIPELINE_SCRIPT + SCRIPT)
    assert result == {"bytes": 0, "samples": 100000, "events": 3, "captures": [1, 1]}
