"""Text or JAX code to a checked model."""

from epijax.model.model import Model

__all__ = ["Model"]
