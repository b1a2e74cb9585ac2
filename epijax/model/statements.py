"""Model text to a list of statements."""

import re
from dataclasses import dataclass, field

import numpy as np

from epijax.errors import EpijaxError
from epijax.model.expression import Call, Name, Node, Number, names_in, rewrite
from epijax.model.functions import CONSTANTS, FORMS, check_calls, evaluate
from epijax.model.syntax import DATE, Line, Parser

MAX_CHARACTERS = 100_000
MAX_STATEMENTS = 2_000
TIMESTEP = "`timestep"

_FORMS = "A line is a flow (A -> B @ rate), an equation (dA/dt = ...), an initial value (A(0) = ...) or name = ..."


@dataclass(frozen=True)
class Statement:
    """`name = value`, and the base of the other kinds of line. Equality ignores layout and comments."""

    name: str
    value: Node
    line: Line = field(compare=False)


@dataclass(frozen=True)
class Definition(Statement):
    pass


@dataclass(frozen=True)
class Equation(Statement):
    pass


@dataclass(frozen=True)
class Initial(Statement):
    time: Number | Name


@dataclass(frozen=True)
class Flow(Statement):
    """A flow without a name in the text gets a hidden one. One with neither end is a rate that can be counted."""

    source: str | None
    target: str | None


@dataclass(frozen=True)
class Stages(Statement):
    """A request to split a state, given by itself or by flows out of it, into `value` stages."""

    of: tuple[str, ...]


@dataclass(frozen=True)
class StageTotal(Definition):
    """What is left of a state that was split: the sum of its stages."""


def is_hidden(name: str) -> bool:
    """Names that epijax makes up start with a character that no user's name can."""
    return name.startswith("`")


def is_date(name: str) -> bool:
    return re.fullmatch(DATE, name) is not None


def lines_of(text: str, what: str) -> list[Line]:
    """The lines that say something, within the limits on size."""
    if not isinstance(text, str):
        raise EpijaxError(f"The {what} must be text, not {type(text).__name__}.")
    if len(text) > MAX_CHARACTERS:
        raise EpijaxError(f"The {what} has {len(text):,} characters; the limit is {MAX_CHARACTERS:,}.")
    numbered = enumerate(text.removeprefix("\n").splitlines(), 1)
    lines = [Line(_without_comment(line), f"Line {number} of the {what}") for number, line in numbered]
    lines = [line for line in lines if line.text]
    if len(lines) > MAX_STATEMENTS:
        raise EpijaxError(f"The {what} has {len(lines):,} statements; the limit is {MAX_STATEMENTS:,}. Use vectors.")
    return lines


def _without_comment(text: str) -> str:
    found = re.match(r"(?:`[^`]*`|[^#])*", text)
    return found[0].strip() if found else ""


def parse_model(text: str) -> tuple[Statement, ...]:
    statements = tuple(_statement(Parser(line), index) for index, line in enumerate(lines_of(text, "model")))
    for repeated in [each for each in statements if each.name == TIMESTEP][1:]:
        raise repeated.line.error("the model already has a time step.")
    return statements


def parse_value(parser: Parser, also: tuple[str, ...] = ()) -> Node:
    """The checked expression that ends a line."""
    node = parser.rest()
    check_calls(node, parser.line, also)
    return rewrite(node, _constant)


def _constant(node: Node) -> Node | None:
    return Number(CONSTANTS[node.name]) if isinstance(node, Name) and node.name in CONSTANTS else None


def _statement(parser: Parser, index: int) -> Statement:
    line, symbols = parser.line, {token.text for token in parser.tokens if token.kind == "symbol"}
    if "->" in symbols:
        return _flow(parser, index)
    if "~" in symbols:
        raise line.error("an observation belongs under `observe`, not in the model.", line.text.index("~"))
    if parser.peek().text == "discrete" and "=" not in symbols:
        return _timestep(parser)
    if "=" not in symbols:
        raise line.error(f"this is no statement. {_FORMS}")
    name = parser.name()
    if parser.accept("/"):
        if not (name.startswith("d") and len(name) > 1 and parser.take().text == "dt"):
            raise line.error("write a derivative as dA/dt = ... or A' = ...", 0)
        return Equation(name[1:], _right_side(parser), line)
    if parser.accept("'"):
        return Equation(name, _right_side(parser), line)
    if name == "stages" and parser.peek(1).kind == "name" and parser.peek(1).text != "t0" and parser.accept("("):
        names = [parser.name()]
        while parser.accept(","):
            names.append(parser.name())
        parser.expect(")")
        return Stages(name, _right_side(parser), line, tuple(names))
    if parser.accept("("):
        time = parser.expression()
        if not (isinstance(time, Number) or (isinstance(time, Name) and (time.name == "t0" or is_date(time.name)))):
            advice = f"For something that changes with time, write {name} = ... and use t on the right."
            raise line.error(f"the initial time must be a number, a date or t0. {advice}", len(name) + 1)
        parser.expect(")")
        return Initial(name, _right_side(parser), line, time)
    return Definition(name, _right_side(parser), line)


def _timestep(parser: Parser) -> Definition:
    node = parse_value(parser, also=("discrete",))
    if isinstance(node, Call) and node.function == "discrete" and len(node.args) == 1 and not names_in(node):
        check_calls(node.args[0], parser.line)
        step = np.asarray(evaluate(node.args[0], {}))
        if step.ndim == 0 and 0 < step < np.inf:
            return Definition(TIMESTEP, Number(float(step)), parser.line)
    raise parser.line.error("write the length of a step as a positive number, as in discrete(1) or discrete(1 / 26).")


def _right_side(parser: Parser) -> Node:
    parser.expect("=", _FORMS)
    return parse_value(parser, tuple(FORMS))


def _flow(parser: Parser, index: int) -> Flow:
    name = f"`flow{index}"
    if parser.peek(1).text == ":":
        name = parser.name("the flow's name")
        parser.take()
    source = parser.name() if parser.peek().kind == "name" else None
    parser.expect("->", "A flow reads: name: A -> B @ rate")
    target = parser.name() if parser.peek().kind == "name" else None
    if source == target:
        raise parser.line.error("a flow must lead from one state to another, into a state or out of one.")
    parser.expect("@", "A flow reads: name: A -> B @ rate")
    return Flow(name, parse_value(parser, tuple(FORMS)), parser.line, source, target)
