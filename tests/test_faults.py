import pytest

from trials import FAULTS, Trials

#: scripts/faults tries every pair. Here faults take the two formats in turn, and the slower commands meet one signal.
CASES = [
    (fault, ("zarr", "h5")[index % 2])
    for index, fault in enumerate(FAULTS)
    if not fault.startswith(("fit", "factor"))
]
CASES += [("fit SIGTERM", "h5"), ("factor SIGKILL", "zarr")]


@pytest.mark.parametrize(("fault", "suffix"), CASES)
def test_no_wrong_answer_and_no_lost_result(fault, suffix, tmp_path):
    outcome = Trials(tmp_path, seed=10 * FAULTS.index(fault) + len(suffix)).run(fault, suffix)
    assert "stale" not in fault or outcome.endswith("naming the chunk")
