"""Expression trees: plain, hashable data that can be inspected and evaluated but never executed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Name:
    name: str


@dataclass(frozen=True)
class Call:
    """An operator or function applied to arguments.

    `function` is a key of `functions.FUNCTIONS`, a keyword such as `"weight="` that labels its one argument,
    or a Python callable. Text can only produce the first two. A sum is one `"+"` over all its terms, with
    subtracted ones wrapped in `"neg"`.
    """

    function: str | Callable[..., Any]
    args: tuple["Node", ...]


Node = Number | Name | Call
TIME = Name("t")


def call(function: str | Callable[..., Any], *args: Node) -> Call:
    return Call(function, args)


def minus(left: Node, right: Node) -> Call:
    return call("+", left, call("neg", right))


def is_call(node: Node, *functions: str) -> bool:
    return isinstance(node, Call) and node.function in functions


def is_keyword(node: Node) -> bool:
    return (
        isinstance(node, Call)
        and isinstance(node.function, str)
        and node.function[:-1].isidentifier()
        and node.function[-1] == "="
    )


def positional(node: Call) -> tuple[Node, ...]:
    return tuple(arg for arg in node.args if not is_keyword(arg))


def keywords(node: Call) -> dict[str, Node]:
    return {str(arg.function)[:-1]: arg.args[0] for arg in node.args if isinstance(arg, Call) and is_keyword(arg)}


def walk(node: Node) -> Iterator[Node]:
    """Every node of a tree, parents first and in reading order."""
    pending = [node]
    while pending:
        node = pending.pop()
        yield node
        if isinstance(node, Call):
            pending.extend(reversed(node.args))


def names_in(*nodes: Node) -> tuple[str, ...]:
    """The names that the trees mention, in order of first appearance."""
    return tuple(dict.fromkeys(leaf.name for node in nodes for leaf in walk(node) if isinstance(leaf, Name)))


def rewrite(node: Node, replace: Callable[[Node], Node | None]) -> Node:
    """A copy in which each outermost node that `replace` answers for is replaced."""
    if (replacement := replace(node)) is not None:
        return replacement
    if isinstance(node, Call):
        return Call(node.function, tuple([rewrite(arg, replace) for arg in node.args]))
    return node


def signed_terms(node: Node, sign: int = 1) -> Iterator[tuple[int, Node]]:
    """The terms of a sum, each with its sign."""
    if isinstance(node, Call) and node.function in ("+", "neg"):
        for arg in node.args:
            yield from signed_terms(arg, -sign if node.function == "neg" else sign)
    else:
        yield sign, node
