"""Joins a model to data: names to flat vectors, observation families, one likelihood."""

from epijax.problem.parameters import Parameter
from epijax.problem.problem import Problem

__all__ = ["Parameter", "Problem"]
