"""What the flows say about who is infected, and about the state without infection."""

import functools
from collections.abc import Callable, Collection
from typing import NamedTuple

from epijax.errors import EpijaxError, suggest
from epijax.model.expression import Call, Name, Node, Number, is_call, keywords, names_in, positional, walk
from epijax.model.statements import Flow, is_hidden
from epijax.model.syntax import Line
from epijax.model.system import System

_ZERO_AT_ZERO = ("+", "neg", "sum", "list", "where", "max", "abs", "sqrt", "expm1", "log1p", "sin", "tanh")


class Pool(NamedTuple):
    """A susceptible state. Without infection it holds all its `members`, or as many as births sustain."""

    name: str
    members: tuple[str, ...]
    has_births: bool


class Infection(NamedTuple):
    flows: tuple[Flow, ...]
    infected: tuple[str, ...]
    """The states that a case passes through for as long as it can still infect."""
    emptied: frozenset[str]
    """The states that are zero without infection, unless they are pools or given."""
    pools: tuple[Pool, ...]


class _Order(NamedTuple):
    """How an expression behaves when some states are small."""

    vanishes: bool
    linear_in: frozenset[str]


def infection_of(system: System, node: Call, line: Line | None = None) -> Infection:
    """The structure behind a call such as `R0(infection, S=N)`."""
    try:
        return _infection(system, node)
    except EpijaxError as error:
        raise (line.error(str(error), str(node.function)) if line else error) from None


@functools.lru_cache(maxsize=64)
def _infection(system: System, node: Call) -> Infection:
    flows = tuple(_marked(system, each) for each in dict.fromkeys(positional(node)))
    targets = {str(flow.target) for flow in flows}
    sources = [name for name in dict.fromkeys(flow.source for flow in flows) if name and name not in targets]
    reached = _downstream(system, targets, sources)
    order = _orders(system, reached)
    infectious = {name for flow in flows for name in order(flow.value).linear_in}
    infected = _closure(infectious, lambda name: order(system.derivatives[name]).linear_in)
    if not infected:
        raise EpijaxError("these flows do not grow with any state that they lead to, so they are no infections.")
    given = keywords(node)
    for name in given:
        if name != "t" and (name not in system.states or name in infected):
            others = [other for other in system.states if other not in infected and not is_hidden(other)]
            raise EpijaxError(f"{name} is not a state of the uninfected. {suggest(name, others)}")
    members = {source: _connected(system, source) for source in sources}
    emptied = frozenset(reached.union(*members.values()))
    is_needed = node.function != "Rt" and not set(given) - {"t"}
    pools = tuple(_pool(system, node, name, members[name], sources, emptied) for name in sources) if is_needed else ()
    return Infection(flows, tuple(name for name in system.states if name in infected), emptied, pools)


def _marked(system: System, node: Node) -> Flow:
    named = [name for name, flow in system.flows.items() if flow.target and not is_hidden(name)]
    if isinstance(node, Name) and node.name in named:
        return system.flows[node.name]
    advice = suggest((*names_in(node), "")[0], named) if named else "Name them, as in infection: S -> I @ ..."
    raise EpijaxError(f"this takes the names of the flows that are new infections. {advice}")


def _closure(names: Collection[str], neighbours: Callable[[str], Collection[str]]) -> set[str]:
    found, pending = set(names), list(names)
    while pending:
        fresh = set(neighbours(pending.pop())) - found
        found |= fresh
        pending += fresh
    return found


def _connected(system: System, state: str) -> set[str]:
    links = [{flow.source, flow.target} for flow in system.flows.values() if flow.source and flow.target]
    return _closure([state], lambda name: {str(end) for link in links if name in link for end in link})


def _downstream(system: System, targets: set[str], sources: list[str]) -> set[str]:
    """States that cases move on to, and those that only cases feed, such as virus in water."""

    def following(name: str) -> list[str]:
        ends = (flow.target for flow in system.flows.values() if flow.source == name)
        return [end for end in ends if end and end not in sources]

    def is_fed(name: str) -> bool:
        rate = _orders(system, {*reached, name})(system.derivatives[name])
        return rate.vanishes and not rate.linear_in.isdisjoint(reached)

    reached = _closure(targets, following)
    while fed := [name for name in system.states if name not in (*reached, *sources) and is_fed(name)]:
        reached = _closure([*reached, *fed], following)
    return reached


def growing_with(system: System, node: Node, small: Collection[str]) -> set[str]:
    """Those of the `small` states that a tree is in proportion to, and those that feed them in turn."""
    order = _orders(system, small)
    return _closure(order(node).linear_in, lambda name: order(system.derivatives[name]).linear_in)


def _orders(system: System, small: Collection[str]) -> Callable[[Node], _Order]:
    known = {name: _Order(True, frozenset([name])) for name in small}
    neutral = _Order(False, frozenset())

    def order(node: Node) -> _Order:
        if not isinstance(node, Call):
            return _Order(node.value == 0, frozenset()) if isinstance(node, Number) else known.get(node.name, neutral)
        if node.function in ("/", "^", "index"):
            return order(node.args[0])
        parts = [order(arg) for arg in node.args[node.function == "where" :]]
        vanishing = [part for part in parts if part.vanishes]
        if vanishing and node.function in ("*", "@", "min"):
            return vanishing[0] if len(vanishing) == 1 else _Order(True, frozenset())
        keeps_zero = node.function in (*_ZERO_AT_ZERO, "`chain", "`delayed")
        parts = parts[:2] if node.function in ("`chain", "`delayed") else parts
        linear_in = frozenset().union(*(part.linear_in for part in parts))
        return _Order(keeps_zero and len(vanishing) >= len(parts), linear_in)

    for name, node in system.definitions.items():
        known[name] = order(node)
    return order


def _pool(
    system: System, node: Call, name: str, members: set[str], sources: list[str], emptied: frozenset[str]
) -> Pool:
    order, marked = _orders(system, emptied - set(sources)), names_in(*positional(node))
    active = [
        flow
        for flow in system.flows.values()
        if flow.name not in marked and {flow.source, flow.target} & members and not order(flow.value).vanishes
    ]
    deaths, when_empty = [flow for flow in active if not flow.target], _orders(system, emptied)
    has_births = any(not when_empty(flow.value).vanishes for flow in active if not flow.source)
    is_clear = (
        len(members.intersection(sources)) == 1
        and all({flow.source, flow.target} == {name, None} for flow in active)
        and (bool(deaths) if has_births else all(_is_linear(system, flow.value) for flow in active))
    )
    if not is_clear:
        others = [end for flow in active for end in (flow.source, flow.target) if end]
        wanted = dict.fromkeys([*sources, *others])
        example = ", ".join([*marked, *(f"{state}=..." for state in wanted)])
        raise EpijaxError(
            f"it is not clear how the population is divided when nobody is infected. Give that state, as in "
            f"{node.function}({example}); states that are left out are then empty."
        )
    return Pool(name, tuple(state for state in system.states if state in members), has_births)


def _is_linear(system: System, node: Node) -> bool:
    """Births and deaths in proportion to the population leave any size of it free of infection."""
    sized = system.affected_by(system.states)
    trees = [node, *(system.definitions[name] for name in system.needed_by(node) if name in system.definitions)]
    for part in (part for tree in trees for part in walk(tree) if isinstance(part, Call)):
        using = [at for at, arg in enumerate(part.args) if not sized.isdisjoint(names_in(arg))]
        is_scaled = (is_call(part, "*", "@") and len(using) == 1) or (is_call(part, "/") and using == [0])
        if using and not (is_scaled or is_call(part, "+", "neg", "sum", "list", "index")):
            return False
    return True
