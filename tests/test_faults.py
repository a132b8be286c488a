import pytest

from trials import FAULTS, Trials

#: scripts/faults tries every pair. Here the slower commands meet one signal each.
CASES = [
    (fault, suffix)
    for fault in FAULTS
    if not fault.startswith(("fit", "factor"))
    for suffix in ("zarr", "h5")
]
CASES += [("fit SIGTERM", "h5"), ("factor SIGKILL", "zarr")]


@pytest.mark.parametrize(("fault", "suffix"), CASES)
def test_no_wrong_answer_and_no_lost_result(fault, suffix, tmp_path):
    outcome = Trials(tmp_path, seed=10 * FAULTS.index(fault) + len(suffix)).run(fault, suffix)
    assert "stale" not in fault or outcome.endswith("naming the chunk")
