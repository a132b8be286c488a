"""What a store knows about its values survives every view and copy."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

from fkaczmarz.io.staging import load, stage
from saved_forms import FORMS, ROOMY, TIGHT, opened


@pytest.mark.parametrize(("dtype", "epsilon"), [("?", 0), ("i4", 0), ("f2", 2**-10), ("c8", 2**-23)])
def test_epsilon_is_that_of_the_stored_type(dtype, epsilon, tmp_path):
    with opened(FORMS["npy fortran"](np.ones((3, 2), dtype), tmp_path)) as store, stage(store, ROOMY) as copy:
        assert {each.epsilon for each in (store, store.T, copy, load(store))} == {epsilon}


def test_epsilon_of_a_sparse_matrix():
    assert opened(sp.eye_array(3, dtype="f4")).epsilon == 2**-23


@pytest.mark.parametrize("workspace", [ROOMY, TIGHT])
def test_a_frame_keeps_its_names_and_its_coarsest_column(workspace):
    rows = [f"r{i}" for i in range(50)]
    frame = pd.DataFrame({"a": np.ones(50, "f4"), "b": np.ones(50)}, index=rows)
    with opened(frame, workspace) as store, stage(store, ROOMY) as copy:
        for each in (store, copy, load(copy)):
            assert (each.dtype, each.epsilon) == (np.float64, 2**-23)
            assert each.about.column_names() == each.T.about.row_names() == ["a", "b"]
            assert each.about.row_names() == each.T.about.column_names() == rows


def test_a_default_index_is_no_label():
    store = opened(pd.DataFrame(np.eye(2)))
    assert (store.about.row_names(), store.about.column_names()) == (None, None)
