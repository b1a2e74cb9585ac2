"""Run contenders and commands, each in a process of its own on a set number of cores."""

import os
import pickle
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path

from benchmarks.task import Outcome, Task
from benchmarks.workloads import Workload

ROOT = Path(__file__).parent.parent
CORES = sorted(os.sched_getaffinity(0))
TIMEOUT = 900
# Taken before epijax is imported to read the counties, so that its settings for JAX do not reach the peers.
ENVIRONMENT = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}


class NotRun(Exception):
    """A contender is missing or has failed; the message says which."""


@dataclass(frozen=True)
class Timing:
    outcome: Outcome
    import_seconds: float
    megabytes: float
    logliks: dict[str, float] = field(repr=False)

    @property
    def rate(self) -> float:
        """Starts a second. If none finished, the rate that one would have given: an upper limit."""
        return (self.outcome.starts or 1) / self.outcome.warm_seconds


def run_command(arguments: list, *, cores: int, device: str, cache: str = "off") -> tuple[float, str]:
    """Run Python with these arguments, and return the wall time and the output."""
    if cores > len(CORES):
        raise NotRun(f"needs {cores} cores")
    environment = ENVIRONMENT | {"EPIJAX_CACHE": cache} | ({"JAX_PLATFORMS": "cpu"} if device == "cpu" else {})
    began = time.perf_counter()
    try:
        done = subprocess.run(
            [sys.executable, *map(str, arguments)],
            cwd=ROOT,
            env=environment,
            preexec_fn=lambda: os.sched_setaffinity(0, CORES[-cores:]),
            capture_output=True,
            text=True,
            timeout=TIMEOUT,
        )
    except subprocess.TimeoutExpired:
        raise NotRun(f"stopped after {TIMEOUT} s") from None
    if done.returncode:
        print(done.stderr[-2000:], file=sys.stderr)
        raise NotRun((done.stderr.strip() or f"exit {done.returncode}").splitlines()[-1][:100])
    return time.perf_counter() - began, done.stdout


def run_contender(entry: str, workload: Workload, *, seconds: float, device: str, cores: int = 1) -> Timing:
    """Time a function of benchmarks.contenders, and score the estimates it returns."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        problem_file = workload.write(folder)
        task = Task(workload.model, workload.times, workload.regions, workload.starts(), problem_file, seconds, device)
        (folder / "task.pickle").write_bytes(pickle.dumps(task))
        run_command(["-m", "benchmarks.worker", entry, folder], cores=cores, device=device)
        outcome, import_seconds, megabytes = pickle.loads((folder / "result.pickle").read_bytes())
    return Timing(outcome, import_seconds, megabytes, workload.score(outcome.estimates))
