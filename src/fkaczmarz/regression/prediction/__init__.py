"""Applying coefficients to new rows, streamed, and scoring the result."""

from fkaczmarz.regression.prediction.scores import explained

__all__ = ["explained"]
