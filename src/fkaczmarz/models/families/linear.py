"""Squared error. It is the one family whose fit takes a single step, which least_squares takes to full accuracy."""

from typing import Any

import numpy as np

from fkaczmarz.arrays import Array, ratio
from fkaczmarz.models.estimate import Estimate
from fkaczmarz.models.families.base import Family
from fkaczmarz.models.prediction import explained


class Linear(Family):
    """Its losses and scores are kept as their roots, whose squares could overflow."""

    name = "linear"

    def slopes(self, predictors: Array, y: Array) -> Array:
        return np.asarray(predictors - y)

    def scores(self, found: Estimate) -> dict[str, Any]:
        scores, root = found.scores, found.mass.root
        return {
            "r2": explained(found.losses, found.null_losses),
            "rmse": found.losses / root / found.target_scales,
            "degrees_of_freedom": found.residual_dof,
            "cv_errors": None if scores is None else np.square(scores / found.target_scales),
            "cv_r2": None if scores is None else 1 - ratio(scores.min(axis=0) * root, found.null_losses) ** 2,
        }
