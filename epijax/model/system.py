"""Statements, checked against each other and sorted into states, definitions and parameters."""

import graphlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

from epijax.errors import EpijaxError, suggest
from epijax.model.expression import Call, Name, Node, Number, call, is_call, names_in, walk
from epijax.model.functions import CONSTANTS, OF_COURSE, OF_INFECTION
from epijax.model.statements import TIMESTEP, Definition, Equation, Flow, Initial, Statement, is_hidden


@dataclass(frozen=True)
class System:
    """What a model says, as trees. Two systems with the same statements share compiled code."""

    statements: tuple[Statement, ...]

    def __post_init__(self) -> None:
        if not self.statements:
            raise EpijaxError("The model is empty. Write flows such as 'S -> I @ beta * S * I / N', one a line.")
        _check_names(self)
        _check_initial_values(self)
        _ = self.definitions, self.initial_order

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash(tuple((type(each).__name__, each.name) for each in self.statements))

    @cached_property
    def flows(self) -> dict[str, Flow]:
        return {each.name: each for each in self.statements if isinstance(each, Flow)}

    @cached_property
    def initial(self) -> dict[str, Initial]:
        return {each.name: each for each in self.statements if isinstance(each, Initial)}

    @cached_property
    def derivatives(self) -> dict[str, Node]:
        """The rate of change of each state, in order of first appearance."""
        terms: dict[str, list[Node]] = {}
        for each in self.statements:
            if isinstance(each, Equation):
                terms[each.name] = [each.value]
            if isinstance(each, Flow) and each.source:
                terms.setdefault(each.source, []).append(call("neg", Name(each.name)))
            if isinstance(each, Flow) and each.target:
                terms.setdefault(each.target, []).append(Name(each.name))
        return {state: parts[0] if len(parts) == 1 else Call("+", tuple(parts)) for state, parts in terms.items()}

    @cached_property
    def states(self) -> tuple[str, ...]:
        return tuple(self.derivatives)

    @cached_property
    def definitions(self) -> dict[str, Node]:
        """Definitions and the rates of flows, each after those that it uses."""
        return _in_order([each for each in self.statements if isinstance(each, Definition | Flow)])

    @cached_property
    def initial_order(self) -> dict[str, Node]:
        """The initial values with the definitions, each after those that it uses."""
        return _in_order([each for each in self.statements if not isinstance(each, Equation)])

    @cached_property
    def initial_time(self) -> Number | Name | None:
        """None for a closed-form curve."""
        if not self.states:
            return None
        return next((each.time for each in self.initial.values()), Name("t0"))

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        nodes = [each.value for each in self.statements] + ([self.initial_time] if self.initial_time else [])
        return tuple(name for name in names_in(*nodes) if not self.defines(name))

    @cached_property
    def varying(self) -> frozenset[str]:
        """The names whose value changes with time."""
        varying = {"t", *self.states}
        for name, node in self.definitions.items():
            if not varying.isdisjoint(_names_at_one_time(node)):
                varying.add(name)
        return frozenset(varying)

    def changing_in(self, node: Node) -> list[str]:
        """The names that make the value of a tree change with time."""
        return [name for name in _names_at_one_time(node) if name in self.varying]

    @cached_property
    def analysed(self) -> frozenset[str]:
        """The definitions that use `R0`, `peak_time` or their kin. No rate needs them."""
        return self.affected_by(name for name, node in self.definitions.items() if _calls_analysis(node))

    def has_analysis(self, node: Node) -> bool:
        return _calls_analysis(node) or not self.analysed.isdisjoint(names_in(node))

    def is_rate(self, node: Node) -> bool:
        """Whether a tree is made of flows, so that its total is an integral and not a difference."""
        return not self._rates.isdisjoint(names_in(node))

    @cached_property
    def _rates(self) -> frozenset[str]:
        return self.affected_by(self.flows) - self.analysed

    @cached_property
    def timestep(self) -> float | None:
        """The length of a step of a discrete-time model."""
        step = self.definitions.get(TIMESTEP)
        return step.value if isinstance(step, Number) else None

    @cached_property
    def derived(self) -> tuple[str, ...]:
        """The definitions that are reported beside the parameters."""
        names = (each.name for each in self.statements if isinstance(each, Definition))
        return tuple(name for name in names if name not in self.varying and not is_hidden(name))

    def defines(self, name: str) -> bool:
        return name == "t" or name in self.derivatives or name in self.definitions

    def affected_by(self, names: Iterable[str]) -> frozenset[str]:
        """The given names and every definition that uses one of them, however indirectly."""
        affected = set(names)
        for name, uses in self._uses.items():
            if not affected.isdisjoint(uses):
                affected.add(name)
        return frozenset(affected)

    def needed_by(self, *nodes: Node) -> frozenset[str]:
        """Every name that the trees use, directly or through definitions."""
        needed = set(pending := list(names_in(*nodes)))
        while pending:
            fresh = [name for name in self._uses.get(pending.pop(), ()) if name not in needed]
            needed.update(fresh)
            pending += fresh
        return frozenset(needed)

    @cached_property
    def _uses(self) -> dict[str, tuple[str, ...]]:
        return {name: names_in(node) for name, node in self.definitions.items()}

    def solved_with(self, *integrands: Node) -> frozenset[str]:
        """Every name that the solution of the equations depends on."""
        start = [self.initial_time] if self.initial_time else []
        initial = [each.value for each in self.initial.values()]
        return self.needed_by(*self.derivatives.values(), *initial, *start, *integrands)

    def states_behind(self, *nodes: Node) -> tuple[str, ...]:
        """The states that must be solved for to evaluate the trees."""
        found: set[str] = set()
        while fresh := self.needed_by(*nodes).intersection(self.states) - found:
            found |= fresh
            nodes = tuple(self.derivatives[name] for name in fresh)
        return tuple(name for name in self.states if name in found)


def _calls_analysis(node: Node) -> bool:
    return any(is_call(part, *OF_INFECTION, *OF_COURSE) for part in walk(node))


def _names_at_one_time(node: Node) -> Iterator[str]:
    """The names in a tree, but for those inside a summary of the whole outbreak."""
    if isinstance(node, Name):
        yield node.name
    elif isinstance(node, Call) and node.function not in ("R0", "growth_rate", *OF_COURSE):
        for arg in node.args:
            yield from _names_at_one_time(arg)


def _in_order(statements: list[Statement]) -> dict[str, Node]:
    by_name: Mapping[str, Statement] = {each.name: each for each in statements}
    uses = {name: [used for used in names_in(each.value) if used in by_name] for name, each in by_name.items()}
    try:
        return {name: by_name[name].value for name in graphlib.TopologicalSorter(uses).static_order()}
    except graphlib.CycleError as error:
        cycle = error.args[1]
        message = f"{cycle[0]} is defined through itself ({' <- '.join(cycle[:8])})."
        raise by_name[cycle[0]].line.error(message) from None


def _check_names(system: System) -> None:
    meanings: dict[str, str] = {"t": "time", **dict.fromkeys(CONSTANTS, "the constant 3.14159...")}
    for each in system.statements:
        claims = {each.name: "a state with an equation" if isinstance(each, Equation) else "a definition"}
        if isinstance(each, Flow):
            ends = [end for end in (each.source, each.target) if end]
            claims = {**dict.fromkeys(ends, "a state with flows"), each.name: "a flow"}
            if each.name in ends:
                raise each.line.error(f"{each.name} cannot name both a flow and a state.", each.name)
        for name, meaning in claims.items():
            if isinstance(each, Initial) or meanings.get(name) == meaning == "a state with flows":
                continue
            if name in meanings:
                raise each.line.error(f"{name} is already {meanings[name]}. Rename or remove one of them.", name)
            meanings[name] = meaning


def _check_initial_values(system: System) -> None:
    seen: dict[str, Initial] = {}
    for each in system.statements:
        if not isinstance(each, Initial):
            continue
        if each.name not in system.derivatives:
            advice = suggest(each.name, system.states)
            raise each.line.error(f"{each.name} has no flow or equation, so it is not a state. {advice}", each.name)
        if each.name in seen:
            raise each.line.error(f"{each.name} already has an initial value.", each.name)
        if (first := next(iter(seen.values()), each)).time != each.time:
            raise each.line.error(f"all initial values must name one time, and '{first.line.text}' names another.")
        seen[each.name] = each
    if system.initial_time == Name("t0") and "t0" in system.varying:
        raise EpijaxError("The initial time t0 cannot depend on t or on a state.")
