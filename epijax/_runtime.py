"""Process-wide JAX settings, made without importing JAX."""

import os
import sys


def configure() -> None:
    """Turn on float64, whether JAX is imported before or after epijax."""
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"
