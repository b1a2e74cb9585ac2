"""Process-wide JAX settings, made without importing JAX."""

import contextlib
import os
import platform
import sys
from pathlib import Path
from typing import Any

# Compiles a small loop into one kernel. It changes speed only, and does nothing once JAX has started.
_SMALL_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000"
_CACHE_BYTES = 500e6


def configure() -> None:
    _set("jax_enable_x64", True)
    flags = os.environ.get("XLA_FLAGS", "")
    if "xla_backend_extra_options" not in flags and (not flags or flags.lstrip().startswith("--")):
        os.environ["XLA_FLAGS"] = f"{flags} {_SMALL_LOOPS}".strip()
    if os.environ.get("EPIJAX_CACHE"):
        use_compilation_cache()


def use_compilation_cache() -> None:
    """Keep compiled programs between runs, unless EPIJAX_CACHE is `off` or JAX already has a cache."""
    chosen = os.environ.get("EPIJAX_CACHE", "")
    if chosen.lower() in ("off", "0") or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    # A missing or read-only home costs only the cache.
    with contextlib.suppress(OSError, RuntimeError):
        root = Path(chosen) if chosen else Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "epijax"
        # Programs are built for one processor, and a home folder may be shared by several machines.
        folder = root / f"compiled-{platform.node()}"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(folder):
            _trim(folder)
            _set("jax_compilation_cache_dir", str(folder))
            _set("jax_persistent_cache_min_compile_time_secs", 0.05)


def _is_private(folder: Path) -> bool:
    """Whoever can write to the cache can run code in this process."""
    status = folder.stat()
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def _trim(folder: Path) -> None:
    kept = 0
    for path in sorted(folder.glob("*-cache"), key=os.path.getmtime, reverse=True):
        kept += path.stat().st_size
        if kept > _CACHE_BYTES:
            path.unlink()


def _set(option: str, value: Any) -> None:
    if "jax" in sys.modules:
        sys.modules["jax"].config.update(option, value)
    else:
        os.environ[option.upper()] = str(value)
