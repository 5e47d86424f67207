"""A rate's formula, from its text to an expression. Nothing in the text is executed."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any, NoReturn

from bayesdemog import expression as ex
from bayesdemog import limits
from bayesdemog.errors import InputError, suggestion
from bayesdemog.expression import ONE, Expr

YEAR = "year"
_FUNCTIONS = ("exp", "log", "logit", "ilogit", "min", "max", "number")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|(?P<name>[^\W\d][\w.]*|`[^`]+`)|\*\*|\S"
)
_SPELLINGS = {"**": "^", "×": "*", "−": "-", "–": "-", "÷": "/", "[": "(", "]": ")", "{": "(", "}": ")"}
_OTHER_NAMES = {"ln": "log", "plogis": "ilogit", "expit": "ilogit", "qlogis": "logit", "sqrt": "^ 0.5", "pow": "^"}
_ABOVE_ZERO = 1e-11  # a margin counts as kept down to a rounding error below zero


def _pointing(where: str, text: str, at: int, message: str) -> InputError:
    start = max(at - 40, 0)
    shown = re.sub(r"\s", " ", text[start : at + 40])
    return InputError(f"{where}: at character {at + 1}, {message}\n    {shown}\n    {' ' * (at - start)}^")


@dataclass(frozen=True)
class Formula:
    where: str
    text: str
    names: Mapping[str, int]  # each with the place of its first use
    value: Expr
    domain: tuple[Expr, ...]  # it is defined where none of these is negative
    numbers: Mapping[str, tuple[str, ...]]  # the names that stand for animals, each with its classes; none: all

    def at(self, values: Mapping[str, Expr]) -> list[Expr]:
        """Its `value`, and then its `domain`."""
        return ex.substitute([self.value, *self.domain], {f"named {name}": values[name] for name in self.names})

    def unknown(self, name: str, what: str, known: Iterable[str]) -> InputError:
        return _pointing(self.where, self.text, self.names[name], f'"{name}" is {what}. {suggestion(name, known)}')


class _Parser:
    """By recursive descent, with the usual precedence: -a^b is -(a^b), and a^b^c is a^(b^c)."""

    def __init__(self, text: str, where: str) -> None:
        self.text, self.where = text, where
        self.tokens = [(found.lastgroup, found[0], found.start()) for found in _TOKEN.finditer(text)]
        self.tokens.append((None, "", len(text.rstrip())))
        self.next = self.depth = 0
        self.names: dict[str, int] = {}
        self.domain: list[Expr] = []
        self.numbers: dict[str, tuple[str, ...]] = {}

    def fail(self, message: str, at: int | None = None) -> NoReturn:
        raise _pointing(self.where, self.text, self.tokens[self.next][2] if at is None else at, message)

    def unexpected(self, wanted: str) -> NoReturn:
        found = self.tokens[self.next][1]
        if found in _SPELLINGS:
            self.fail(f'write "{_SPELLINGS[found]}" in place of "{found}".')
        self.fail(f'"{found}" stands where {wanted} belongs.' if found else f"it ends where {wanted} belongs.")

    def take(self, *signs: str) -> str | None:
        found = self.tokens[self.next][1]
        self.next += found in signs
        return found if found in signs else None

    def whole(self) -> Expr:
        value = self.sum()
        if self.tokens[self.next][1] == ")":
            self.fail('this ")" closes nothing.')
        if self.tokens[self.next][1]:
            self.unexpected("one of + - * / ^")
        return value

    def sum(self) -> Expr:
        value = self.product()
        while sign := self.take("+", "-"):
            value = value + self.product() if sign == "+" else value - self.product()
        return value

    def product(self) -> Expr:
        value = self.signed()
        while sign := self.take("*", "/"):
            at, factor = self.tokens[self.next][2], self.signed()
            if sign == "/" and factor is ex.ZERO:
                self.fail("this divides by zero.", at)
            value = value * factor if sign == "*" else value / factor
        return value

    def signed(self) -> Expr:
        if self.depth > limits.FORMULA_DEPTH:
            self.fail(f"it is nested more than {limits.FORMULA_DEPTH} deep, the limit. Give a part its own name.")
        self.depth += 1
        at = self.tokens[self.next][2]
        if sign := self.take("-", "+"):
            value = -self.signed() if sign == "-" else self.signed()
        else:
            value = self.atom()
            value = self.power(value, self.signed(), at) if self.take("^") else value
        if value.is_constant and not math.isfinite(value.payload):
            self.fail("this is not a finite number.", at)
        self.depth -= 1
        return value

    def not_negative(self, margin: Expr, at: int, message: str) -> None:
        if not margin.is_constant:
            self.domain.append(margin)
        elif margin.payload < 0:
            self.fail(message, at)

    def power(self, base: Expr, exponent: Expr, at: int) -> Expr:
        if exponent.is_constant and exponent.payload % 1 == 0:  # the base may then be negative
            value = ONE
            for digit in f"{abs(int(exponent.payload)):b}":
                value = ex.square(value) * (base if digit == "1" else ONE)
            return value if exponent.payload >= 0 else 1 / value
        self.not_negative(base, at, "a negative number has only whole powers.")
        return ex.exp(exponent * ex.safe_log(base))

    def log(self, x: Expr, at: int) -> Expr:
        if x.operation != "exp":
            self.not_negative(x - _ABOVE_ZERO, at, "this is outside the range of the function.")
        return ex.safe_log(x)

    def closed(self, opened: int) -> None:
        if not self.tokens[self.next][1]:
            self.fail('this "(" is never closed.', opened)
        if not self.take(")"):
            self.unexpected('one of + - * / ^ or ")"')

    def atom(self) -> Expr:
        kind, word, at = self.tokens[self.next]
        if self.take("("):
            value = self.sum()
            self.closed(at)
            return value
        if kind is None:
            self.unexpected('a name, a number or "("')
        self.next += 1
        if kind == "number":
            return ex.constant(float(word))
        if self.tokens[self.next][1] == "(":
            return self.call(word, at)
        self.names.setdefault(name := word.strip("`"), at)
        return ex.symbol(f"named {name}")

    def number(self, at: int, opened: int) -> Expr:
        classes: list[str] = []
        while self.tokens[self.next][1] not in (")", "") and (not classes or self.take(",")):
            kind, word, _ = self.tokens[self.next]
            if kind is None:
                self.unexpected("the name of a class")
            classes.append(word.strip("`"))
            self.next += 1
        self.closed(opened)
        if len(set(classes)) < len(classes):
            self.fail("this lists a class twice.", at)
        self.names.setdefault(name := f"number({', '.join(sorted(classes))})", at)
        self.numbers[name] = tuple(classes)
        return ex.symbol(f"named {name}")

    def call(self, name: str, at: int) -> Expr:
        if name not in _FUNCTIONS:
            hint = f'Write "{_OTHER_NAMES[name]}".' if name in _OTHER_NAMES else suggestion(name, _FUNCTIONS)
            self.fail(f'"{name}" is not a function. {hint}', at)
        opened = self.tokens[self.next][2]
        self.next += 1
        if name == "number":
            return self.number(at, opened)
        arguments = [self.sum()]
        while self.take(","):
            arguments.append(self.sum())
        self.closed(opened)
        if (len(arguments) > 1) != (name in ("min", "max")):
            self.fail(f"{name} takes {'one value' if len(arguments) > 1 else 'two or more values'}.", at)
        x = arguments[0]
        functions: dict[str, Callable[[], Expr]] = {
            "exp": lambda: ex.exp(x),
            "log": lambda: self.log(x, at),
            "logit": lambda: self.log(x, at) - self.log(1 - x, at),
            "ilogit": lambda: ex.expit(x),
            "min": lambda: reduce(ex.minimum, arguments),
            "max": lambda: reduce(ex.maximum, arguments),
        }
        return functions[name]()


def parse_formula(text: Any, where: str) -> Formula:
    if not isinstance(text, str) or not text.strip():
        raise InputError(f'{where} must be text, as in "exp(-q * effort)", not {text!r}.')
    if len(text) > limits.FORMULA_CHARACTERS:
        raise InputError(
            f"{where} has {len(text):,} characters, and the limit is {limits.FORMULA_CHARACTERS:,}. Give a part its "
            "own name."
        )
    parser = _Parser(text, where)
    value = parser.whole()
    return Formula(where, text, parser.names, value, tuple(dict.fromkeys(parser.domain)), parser.numbers)


def is_a_formula(name: str) -> bool:
    """Whether what stands for a rate's name was meant as one. "s-adult" is a name."""
    if re.fullmatch(r"[^\W\d][\w.-]*", name):
        return False
    try:
        return bool(parse_formula(name, "").value.arguments)
    except InputError:
        return False


def formulas_in(rates: Any) -> dict[str, Formula]:
    """Those of a [rates] section."""
    entries = rates.items() if isinstance(rates, Mapping) else ()
    return {
        name: parse_formula(entry["formula"], f"rates.{name}.formula")
        for name, entry in entries
        if isinstance(entry, Mapping) and "formula" in entry
    }


def columns_in(rates: Any) -> dict[str, Formula]:
    """What the formulas of a [rates] section name besides rates, numbers and the year, each with one that does."""
    formulas = formulas_in(rates).values()
    return {
        name: formula for formula in formulas for name in formula.names if name not in (*rates, YEAR, *formula.numbers)
    }
