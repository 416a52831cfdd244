"""Seeded closed loops of every kind go as they did at the baseline commit."""

import numpy as np
import pytest
from harness import drivers
from harness.closed_loops import KINDS

import flexmpc_casadi as fm

TOLERANCE = 1e-9
EMBEDDED = ["problem2_compiled", "disturbed_bounded", "far_away", "sqp_pendulum"]
STEPPED = [*EMBEDDED, "far_away_set_points", "output_feedback"]
# `simulate` has no place for an update.
WAYS = {
    "simulate": [kind for kind in KINDS if not kind.endswith("updated")],
    "step": list(KINDS),
    "solve": [*EMBEDDED, "problem1_compiled", "problem1_ipopt", "rule_own", "relaxed", "preview0_bounded"],
    "step_function": [*STEPPED, "preview0_bounded"],
    "compiled_step_function": [*STEPPED, "preview0_bounded"],
    "warm_function": EMBEDDED,
    "exported_c": STEPPED,
}


@pytest.mark.parametrize(
    ("kind", "way"), [(kind, way) for kind in KINDS for way in WAYS if kind in WAYS[way]]
)
def test_same_inputs(kind, way, baseline, capsys):
    drive, loop = getattr(drivers, f"by_{way}"), KINDS[kind](baseline)
    before, now = drive(baseline, loop), drive(fm, KINDS[kind](fm))
    if way == "step":
        assert loop.shows(before), f"the loop is not of its kind: {before}"
    assert all(before.get("ok", [])), "the baseline fails, so there is little to compare"

    old, new = (np.array(record.pop("inputs", [])) for record in (before, now))
    assert new.shape == old.shape, (now["error"], before["error"])
    difference, size = np.abs(new - old).max(initial=0), np.abs(old).max(initial=0)
    verdict = "bit-identical" if new.tobytes() == old.tobytes() else "not bit-identical"
    with capsys.disabled():
        print(f"\n{kind + ', ' + way:50} {difference:7.1e} in inputs up to {size:7.1e}, {verdict} ", end="")
    assert dict(now) == dict(before)
    assert difference <= TOLERANCE * size
