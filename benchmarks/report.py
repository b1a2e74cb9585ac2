"""The results of a run, and their Markdown."""

import math
import platform
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path

from benchmarks.measure import CORES, Timing
from benchmarks.task import STARTS
from benchmarks.workloads import Workload

PACKAGES = ["epijax", "jax", "diffrax", "optimistix", "numpy", "scipy", "lmfit", "numba", "amici", "pypesto", "fides"]
WITHIN = 0.01

# The rows that the targets refer to.
DEFAULT = "epijax, default settings"
EVERY_START = f"epijax, {STARTS} starts"
TWO_CORES = f"epijax, {STARTS} starts, two cores"
NUMBA = "numba"
DIFFRAX = "diffrax + optimistix"
AMICI = "AMICI + pyPESTO + fides"
TEXTBOOK = "SciPy, one Nelder-Mead run from (0.5, 0.5)"


@dataclass
class Table:
    """One workload. A row that was not run holds the reason."""

    workload: Workload
    rows: dict[str, Timing | str] = field(default_factory=dict)

    def share(self, logliks: dict[str, float], count: int) -> str:
        """How many fits are at the optimum known beforehand or, without one, at the best that any row found."""
        found = [row.logliks for row in self.rows.values() if isinstance(row, Timing) and row.logliks is not logliks]
        best = {name: max((other.get(name, -math.inf) for other in found), default=-math.inf) for name in logliks}
        best |= self.workload.best
        reached = sum(value >= best[name] - WITHIN for name, value in logliks.items())
        alone = sum(best[name] == -math.inf for name in logliks)
        if alone == count:
            return "nothing to compare with"
        if alone:
            return f"{reached - alone} of the {count - alone} that others fitted"
        return f"{reached} of {count}" + f" ({reached / count:.1%})" * (count > 1)


@dataclass
class Results:
    tables: dict[str, Table] = field(default_factory=dict)
    yardstick: float | None = None
    school_command: dict[str, float] = field(default_factory=dict)
    counties_command: tuple[float, int, str] | None = None  # seconds, regions, share at the optimum
    help_imports_jax: bool | None = None
    failures: list[str] = field(default_factory=list)

    def timing(self, table: str, row: str) -> Timing:
        timing = self.tables[table].rows[row]
        if isinstance(timing, str):
            raise KeyError(row)
        return timing


def markdown(results: Results, device: str) -> str:
    sections = [_machine(device), *map(_workload, results.tables.values()), _commands(results)]
    sections.append("## Targets\n\n" + _table(["Measure", "Measured", "Target", ""], _targets(results)))
    return "\n\n".join(filter(None, sections))


def _machine(device: str) -> str:
    chip = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()) or [platform.machine()]
    installed = {package.name.lower(): package.version for package in metadata.distributions()}
    versions = ", ".join(f"{name} {installed[name]}" for name in PACKAGES if name in installed)
    return (
        f"## Machine and method\n\n{chip[0]}, {len(CORES)} cores; JAX on the {device.upper()}. "
        f"Python {platform.python_version()}, {versions}.\n\n"
        f"Each row is one process, on one core unless it says otherwise. A peer's fit is the best of the same {STARTS} "
        "starts; epijax chooses its own, and its time includes intervals. Peers are timed on the sample shown, and a "
        f"time marked ~ is scaled up from fewer than {STARTS} starts. Every estimate is scored again by one accurate "
        f"solver, and is at the optimum if its log-likelihood is within {WITHIN} of the best known."
    )


def _workload(table: Table) -> str:
    header = ["", "Import s", "Compile s", "Warm ms a fit", "Starts a second", "Peak MB", "Sample", "At the optimum"]
    rows = [
        [name, *[""] * 5, f"not run: {row}", ""] if isinstance(row, str) else [name, *_cells(row, table)]
        for name, row in table.rows.items()
    ]
    return f"## {table.workload.title}\n\n{_table(header, rows)}"


def _cells(timing: Timing, table: Table) -> list[str]:
    outcome, fits = timing.outcome, len(timing.outcome.estimates)
    if outcome.starts is None:
        warm, rate, sample = _figure(1000 * outcome.warm_seconds / fits), "", _count(fits, "fit")
    elif outcome.starts:
        warm, rate = "~" * (outcome.starts < STARTS) + _figure(1000 * STARTS / timing.rate), _figure(timing.rate)
        sample = f"{_count(fits, 'fit')}, {_count(outcome.starts, 'start')}"
    else:
        warm, rate = f"over {_figure(1000 * STARTS / timing.rate)}", f"under {_figure(timing.rate)}"
        sample = f"no start ended in {outcome.warm_seconds:.0f} s"
    compiling = f"{outcome.compile_seconds:.1f}" + f" ({outcome.note})" * bool(outcome.note)
    share = table.share(timing.logliks, fits) if fits else ""
    return [f"{timing.import_seconds:.1f}", compiling, warm, rate, f"{timing.megabytes:.0f}", sample, share]


def _commands(results: Results) -> str:
    labels = {
        "imports": '`python -c "import jax, diffrax, pandas"`',
        "first": "`epijax fit`, boarding school, empty cache",
        "again": "`epijax fit`, boarding school, run again",
    }
    rows = [[labels[name], f"{seconds:.2f}", ""] for name, seconds in results.school_command.items()]
    if results.counties_command:
        seconds, regions, share = results.counties_command
        rows.append([f"`epijax fit`, {regions:,} counties, empty cache", f"{seconds:.1f}", share])
    rows += [[failure, "", ""] for failure in results.failures]
    return f"## Whole commands, on all cores\n\n{_table(['', 'Seconds', 'At the optimum'], rows)}" if rows else ""


def _targets(results: Results) -> Iterator[list[str]]:
    def rate(row: str) -> float:
        return results.timing("counties", row).rate

    def warm(table: str, row: str = DEFAULT) -> float:
        return results.timing(table, row).outcome.warm_seconds

    def yardstick() -> float:
        return results.yardstick or rate(NUMBA)

    def whole_counties() -> float:
        if not results.counties_command:
            raise KeyError("counties")
        seconds, regions, _ = results.counties_command
        return regions * STARTS / (yardstick() * len(CORES)) / seconds

    def memory() -> float:
        return results.timing("many regions", DEFAULT).megabytes / results.timing("few regions", DEFAULT).megabytes

    school = results.school_command
    stick = f"the yardstick ({results.yardstick:.0f} starts a second)" if results.yardstick else "numba"
    yield _ratio(f"Counties, warm, {STARTS} starts, against {stick}", lambda: rate(EVERY_START) / yardstick(), least=6)
    yield _ratio("The same against AMICI + pyPESTO", lambda: rate(EVERY_START) / rate(AMICI), least=300)
    yield _ratio("The same against plain diffrax", lambda: rate(EVERY_START) / rate(DIFFRAX), least=100)
    yield _ratio(f"Counties, whole command, against {stick} on as many cores", whole_counties, least=2.5)
    yield _ratio("Two cores against one", lambda: rate(TWO_CORES) / rate(EVERY_START), least=1.7)
    yield _ratio("Poisson SIR against one Nelder-Mead run", lambda: warm("sir", TEXTBOOK) / warm("sir"), least=20)
    yield _ratio("Boarding school command, time over imports", lambda: school["first"] / school["imports"], most=2.5)
    yield _ratio("The same, run again", lambda: school["again"] / school["imports"], most=1.5)
    loaded = {None: ("", "not run"), True: ("imports JAX", "missed"), False: ("no JAX", "met")}[
        results.help_imports_jax
    ]
    yield ["`epijax --help`", loaded[0], "no JAX", loaded[1]]
    yield _ratio("Ten times the regions, time", lambda: warm("many regions") / warm("few regions"), most=12)
    yield _ratio("Ten times the regions, peak memory", memory, most=1.5)
    yield _ratio("Ten times the days, time", lambda: warm("many days") / warm("few regions"), most=12)
    same_work = f"The same with {STARTS} starts"
    yield _ratio(same_work, lambda: warm("many days", EVERY_START) / warm("few regions", EVERY_START), most=12)


def _ratio(label: str, measure: Callable[[], float], *, least: float = 0, most: float = math.inf) -> list[str]:
    target = f"at least {least}×" if least else f"at most {most}×"
    try:
        ratio = measure()
    except KeyError:
        return [label, "", target, "not run"]
    return [label, f"{_figure(ratio)}×", target, "met" if least <= ratio <= most else "missed"]


def _table(header: list[str], rows: Iterable[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
