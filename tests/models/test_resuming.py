"""A fit that is stopped again and again ends with the bits of one that was not."""

import numpy as np
import pytest

import fkaczmarz as fk
from regressions import deny_summary, factors, use_gram_matrices

pytestmark = pytest.mark.filterwarnings("ignore::fkaczmarz.ConvergenceWarning")


@pytest.mark.parametrize("route", ["qr", "gram", "unfactored"])
def test_resuming_gives_the_same_bits(route, tmp_path, monkeypatch):
    u, v, y = factors(50_000 if route == "gram" else 900, sides=2)
    options = {"ridge": "auto", "folds": 3, "errors": "robust"}
    if route == "gram":
        use_gram_matrices(monkeypatch)
        u[:, 1] = u[:, 0]
    elif route == "unfactored":
        deny_summary(monkeypatch)
        options = {"ridge": 2}
    whole = fk.fit(u, v, y, **options)
    limits = np.linspace(0, whole.passes, 8)[1:-1]
    models = [
        fk.fit(u, v, y, checkpoint=tmp_path / "state", max_passes=each, **options) for each in (*limits, 1e3)
    ]
    # A pass that begins under the limit may end beyond it, so the last few limits may not stop anything.
    assert all(model.status == "not_converged" and "max_passes" in model.warnings[-1] for model in models[:4])
    assert (models[-1].status, models[-1].resumed, models[-1].passes) == ("converged", True, whole.passes)
    for name in ("beta", "intercept", "cv_errors", "standard_errors"):
        assert np.array_equal(getattr(models[-1], name), getattr(whole, name)), name


def test_a_checkpoint_belongs_to_one_fit(tmp_path):
    sources, state, path = factors(), tmp_path / "state", tmp_path / "model.h5"
    fk.fit(sources[0][:50], sources[1], sources[2][:50], out=path)
    fk.fit(*sources, checkpoint=state, update=path, out=path)
    for attempt, words in [
        (lambda: fk.solve(*sources, checkpoint=state), "`method`"),
        (lambda: fk.fit(*sources, checkpoint=state, folds=2), "`folds`"),
        (lambda: fk.fit(*sources, checkpoint=state, update=path, out=path), "`update`"),
    ]:
        with pytest.raises(fk.InputError, match=f"another problem.*{words}"):
            attempt()


def test_a_stopped_fit_is_saved_as_such(tmp_path):
    u, v, y = factors()
    fk.fit(u, v, y, ridge="auto", max_time=1e-9).save(tmp_path / "model.h5")
    model = fk.load_model(tmp_path / "model.h5")
    assert (model.status, model.report()["r2"]) == ("not_converged", None)
    with pytest.raises(fk.InputError, match="did not converge"):
        model.predict(u, v)
    with pytest.raises(fk.InputError, match="did not converge"):
        fk.fit(u, v, y, update=model)


def test_damage_at_the_edge_of_a_fold_is_noticed(tmp_path):
    u, v, y = factors(400_000)
    fk.pack(u, path := tmp_path / "u.h5", rows_only=True)
    content = path.read_bytes()
    path.write_bytes(content.replace(u[200_000].tobytes(), u[0].tobytes()))
    with pytest.raises(fk.InputError, match="damaged"):
        fk.fit(path, v, y, folds=2)
