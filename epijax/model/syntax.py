"""One line of text to an expression tree, with errors that point at the place."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from epijax.errors import EpijaxError
from epijax.model.expression import Call, Name, Node, Number, call

MAX_NESTING = 40
MAX_DEPTH = 120

DATE = r"\d{4}-\d\d-\d\d"
NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(
    rf"\s*(?:(?P<date>{DATE}(?![\d.]))|(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME})|`(?P<quoted>[^`]+)`|(?P<symbol>\*\*|->|<=|>=|\S))"
)
_SPELLINGS = {"**": "^", "−": "-", "×": "*", "·": "*", "→": "->", "′": "'", "’": "'", "≤": "<=", "≥": ">="}
COMPARISONS = ("<", "<=", ">", ">=")
INTERNAL = ("neg", "list", "index", "slice")


@dataclass(frozen=True)
class Line:
    """A line of the user's text, kept for error messages."""

    text: str
    place: str

    def error(self, message: str, at: int | str | None = None) -> EpijaxError:
        """An error that quotes this line, with a caret at a column or under a name."""
        if isinstance(at, str):
            found = re.search(rf"(?<!\w){re.escape(at)}(?!\w)", self.text)
            at = found.start() if found else None
        skipped = max(0, (at or 0) - 80)
        caret = "" if at is None else f"\n    {' ' * (at - skipped)}^"
        return EpijaxError(f"{self.place}: {message}\n    {self.text[skipped : skipped + 120]}{caret}")


class Token(NamedTuple):
    kind: str
    text: str
    column: int


class Parser:
    """Recursive descent over one line."""

    def __init__(self, line: Line, first_column: int = 0) -> None:
        self.line = line
        self.tokens = [_token(match) for match in _TOKEN.finditer(line.text.rstrip(), first_column)]
        self.tokens.append(Token("end", "", len(line.text.rstrip())))
        self.position = 0
        self._nesting = 0

    def peek(self, ahead: int = 0) -> Token:
        return self.tokens[min(self.position + ahead, len(self.tokens) - 1)]

    def take(self) -> Token:
        token = self.peek()
        self.position += 1
        return token

    def accept(self, *symbols: str) -> str | None:
        return self.take().text if self.peek().kind == "symbol" and self.peek().text in symbols else None

    def expect(self, symbol: str, advice: str = "") -> None:
        if not self.accept(symbol):
            raise self.unexpected(repr(symbol), advice)

    def name(self, what: str = "a name") -> str:
        if self.peek().kind != "name":
            raise self.unexpected(what)
        return self.take().text

    def unexpected(self, wanted: str, advice: str = "") -> EpijaxError:
        token = self.peek()
        found = repr(token.text) if token.text else "the end of the line"
        return self.line.error(f"expected {wanted}, but found {found}. {advice}".rstrip(), token.column)

    def rest(self) -> Node:
        """The expression that fills the rest of the line."""
        node = self.expression()
        if self.peek().kind != "end":
            juxtaposed = self.peek().kind != "symbol" or self.peek().text == "("
            raise self.unexpected("an operator", "Write * for a product." if juxtaposed else "")
        if _depth(node) > MAX_DEPTH:
            raise self.line.error(f"more than {MAX_DEPTH} operations in a chain. Split it into definitions.")
        return node

    def expression(self) -> Node:
        node = self._sum()
        if symbol := self.accept(*COMPARISONS):
            node = call(symbol, node, self._sum())
        if self.peek().text in COMPARISONS:
            raise self.line.error("write a < t < b as (a < t) * (t < b).", self.peek().column)
        return node

    def _sum(self) -> Node:
        terms = [self._product()]
        while symbol := self.accept("+", "-"):
            terms.append(self._product() if symbol == "+" else call("neg", self._product()))
        return terms[0] if len(terms) == 1 else Call("+", tuple(terms))

    def _product(self) -> Node:
        node = self._power()
        while symbol := self.accept("*", "/", "@"):
            node = call(symbol, node, self._power())
        return node

    def _power(self) -> Node:
        self._nesting += 1
        if self._nesting > MAX_NESTING:
            raise self.line.error(
                f"nested more than {MAX_NESTING} deep. Split it into definitions.", self.peek().column
            )
        if symbol := self.accept("-", "+"):
            node = self._power()
            if symbol == "-":
                node = Number(-node.value) if isinstance(node, Number) else call("neg", node)
        else:
            node = self._atom()
            while self.accept("["):
                node = call("index", node, *self._items("]", self._subscript))
            if self.accept("^"):
                node = call("^", node, self._power())
        self._nesting -= 1
        return node

    def _atom(self) -> Node:
        kind = self.peek().kind
        if kind == "number":
            if math.isinf(value := float(self.peek().text)):
                raise self.line.error("this number is too large.", self.peek().column)
            self.take()
            return Number(value)
        if kind in ("name", "date"):
            name = self.take().text
            if not self.accept("("):
                return Name(name)
            if name in INTERNAL or not name.isidentifier():
                raise self.line.error(f"there is no function {name!r}. For a product, write {name} * (...).", name)
            return Call(name, self._items(")", self._argument))
        if self.accept("["):
            return Call("list", self._items("]", self.expression))
        if not self.accept("("):
            raise self.unexpected("a number, a name or '('")
        node = self.expression()
        self.expect(")")
        return node

    def _items(self, closing: str, item: Callable[[], Node]) -> tuple[Node, ...]:
        items = [item()]
        while self.accept(","):
            items.append(item())
        self.expect(closing)
        return tuple(items)

    def _argument(self) -> Node:
        if self.peek().kind == "name" and self.peek().text.isidentifier() and self.peek(1)[:2] == ("symbol", "="):
            keyword = self.take().text + self.take().text
            return call(keyword, self.expression())
        return self.expression()

    def _subscript(self) -> Node:
        first = self._whole_number(default=0 if self.peek().text == ":" else None)
        return call("slice", first, self._whole_number(default=2**31)) if self.accept(":") else first

    def _whole_number(self, default: int | None) -> Number:
        sign = -1 if self.accept("-") else 1
        if self.peek().kind == "number" and self.peek().text.isdigit() and len(self.peek().text) < 10:
            return Number(sign * int(self.take().text))
        if default is None or sign < 0:
            raise self.unexpected("a whole number", "Positions count from 0.")
        return Number(default)


def _token(match: re.Match[str]) -> Token:
    kind = str(match.lastgroup)
    return Token("name" if kind == "quoted" else kind, _SPELLINGS.get(match[kind], match[kind]), match.start(kind))


def _depth(node: Node) -> int:
    level, depth = [node], 0
    while level and depth <= MAX_DEPTH:
        level = [arg for each in level if isinstance(each, Call) for arg in each.args]
        depth += 1
    return depth
