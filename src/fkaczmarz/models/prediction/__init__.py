"""Applying coefficients to new rows, streamed, and scoring the result."""

from fkaczmarz.models.prediction.scores import explained

__all__ = ["explained"]
