"""The two loops of L-BFGS give what the dense update of BFGS gives."""

import numpy as np

from fkaczmarz.linalg.iterative.quasi_newton import two_loops


def by_dense_updates(gradient, steps, changes, first):
    inverse = np.diag(first)
    if changes[-1].any():
        inverse *= steps[-1] @ changes[-1] / (changes[-1] @ inverse @ changes[-1])
    for step, change in zip(steps, changes, strict=True):
        if step.any():
            mixing = np.eye(len(step)) - np.outer(step, change) / (step @ change)
            inverse = mixing @ inverse @ mixing.T + np.outer(step, step) / (step @ change)
    return inverse @ gradient


def test_one_minimisation_and_many_with_rejected_steps():
    rng = np.random.default_rng(0)
    gradients, steps, first = rng.normal(size=(3, 6)), rng.normal(size=(4, 3, 6)), rng.uniform(1, 2, 6)
    steps[1, 1] = steps[-1, 2] = 0
    changes = steps * rng.uniform(1, 5, 6)
    wanted = [by_dense_updates(gradients[i], steps[:, i], changes[:, i], first) for i in range(3)]
    assert np.allclose(two_loops(gradients, steps, changes, first.__mul__, stacked=True), wanted, 1e-12, 0)
    assert np.allclose(
        two_loops(gradients[0], steps[:, 0], changes[:, 0], first.__mul__), wanted[0], 1e-12, 0
    )
