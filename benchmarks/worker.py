"""Time one contender on one task: `python -m benchmarks.worker MODULE.FUNCTION FOLDER`."""

import importlib
import pickle
import re
import sys
import time
from pathlib import Path


def main(entry: str, folder: str) -> None:
    module, function = entry.split(".")
    began = time.perf_counter()
    contender = importlib.import_module(f"benchmarks.contenders.{module}")
    import_seconds = time.perf_counter() - began
    outcome = getattr(contender, function)(pickle.loads(Path(folder, "task.pickle").read_bytes()))
    Path(folder, "result.pickle").write_bytes(pickle.dumps((outcome, import_seconds, peak_megabytes())))


def peak_megabytes() -> float:
    # getrusage would give the parent's peak where that is higher.
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


if __name__ == "__main__":
    main(*sys.argv[1:])
