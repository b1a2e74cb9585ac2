"""What a model's structure says about its names, whatever the data."""

from collections.abc import Collection, Iterator, Mapping

from epijax.model.expression import TIME, Call, Name, Node, Number, call, is_call, signed_terms, walk
from epijax.model.syntax import COMPARISONS
from epijax.model.system import System

_NEVER_NEGATIVE = ("exp", "sqrt", "abs", "sigmoid", "softplus", "step", "`spline", "`by day", "R0", "Rt", *COMPARISONS)


def as_sum(node: Node) -> list[tuple[int, Node]]:
    """The signed terms of a sum, or of the difference that a comparison tests; otherwise nothing."""
    if isinstance(node, Call) and node.function in (*COMPARISONS, "min", "max") and len(node.args) == 2:
        return list(signed_terms(call("+", node.args[0], call("neg", node.args[1]))))
    return list(signed_terms(node)) if is_call(node, "+") else []


def bare_name(node: Node) -> str | None:
    """The name in `x` or `x[2]`."""
    node = node.args[0] if isinstance(node, Call) and node.function == "index" else node
    return node.name if isinstance(node, Name) else None


def points_in_time(system: System, extra: Collection[Node], fitted: Collection[str]) -> frozenset[str]:
    """Fitted parameters that are dates rather than amounts, as `tau` is in `t - tau`."""
    found = {"t0"} & set(fitted) if system.initial_time == Name("t0") else set()
    nodes = (*(each.value for each in system.statements), *extra)
    for terms in (as_sum(part) for node in nodes for part in walk(node)):
        signs = [sign for sign, term in terms if term == TIME]
        opposed = [term for sign, term in terms if signs and sign != signs[0]]
        # In `t - date - lag`, only one of the two can be the date.
        if opposed and all(bare_name(term) in fitted and bare_name(term) not in found for term in opposed):
            found.add(str(bare_name(opposed[0])))
    return frozenset(found)


def rate_terms(system: System, node: Node, sign: int = 1, depth: int = 0) -> Iterator[tuple[int, Node]]:
    """The signed terms of a rate of change, looking through flows and definitions."""
    for inner_sign, term in signed_terms(node, sign):
        if isinstance(term, Name) and term.name in system.definitions and depth < 3:
            yield from rate_terms(system, system.definitions[term.name], inner_sign, depth + 1)
        else:
            yield inner_sign, term


def pools(system: System) -> frozenset[str]:
    """States that other states deplete, as infection does the susceptible. They start large."""

    def depleted(state: str) -> bool:
        losses = [term for sign, term in rate_terms(system, system.derivatives[state]) if sign < 0]
        return not system.needed_by(*losses).isdisjoint(set(system.states) - {state})

    return frozenset(filter(depleted, system.states))


def positive_names(system: System, lowest: Mapping[str, float]) -> frozenset[str]:
    """Names that cannot be negative, given each parameter's lowest value."""
    positive = {name for name, value in lowest.items() if value >= 0}
    positive |= {name for flow in system.flows.values() for name in (flow.name, flow.source, flow.target) if name}

    def is_positive(node: Node) -> bool:
        if not isinstance(node, Call):
            return node.value >= 0 if isinstance(node, Number) else node.name in positive
        if node.function in ("^", "index", "peak_size", "final_size", "value_at"):
            return is_positive(node.args[0])
        keeps_sign = node.function in ("+", "*", "/", "@", "min", "max", "sum", "list", "spectral_radius")
        return is_call(node, *_NEVER_NEGATIVE) or (keeps_sign and all(map(is_positive, node.args)))

    for name, node in system.definitions.items():
        if is_positive(node):
            positive.add(name)
    return frozenset(positive)
