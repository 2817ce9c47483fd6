"""A formula's text as a list of terms. docs/formulas.md has the language.

From loosest to tightest, the operators are `+ -`, then `* / %in%`, then `:`, then `**`. Each either does what
Wilkinson and Rogers (1973) define, or is the arithmetic that it looks like, or is refused.
"""

import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

from admblp.design.formulas.expressions import excerpt, require_short
from admblp.design.formulas.factors import Factor, computed, named, number
from admblp.design.formulas.tokens import Token, tokens
from admblp.errors import ModelError

MAX_TERMS, MAX_FACTORS, MAX_BRACKETS = 5_000, 50, 50
# Terms formed along the way, counting those that repeat or are removed again.
_MAX_STEPS = 200_000

Term = tuple[Factor, ...]
# In the order written, under their factors' spellings, so that a:b is b:a.
Terms = dict[frozenset[str], Term]


class Part(NamedTuple):
    """Some of a formula: its terms, and where its text starts."""

    terms: Terms
    start: int
    arithmetic: str | None = None  # as it would stand in I(...), if it is one number or numeric factor


def keyed(terms: Iterable[Term]) -> Terms:
    """The distinct terms, each as it was first written."""
    found: Terms = {}
    for term in terms:
        found.setdefault(frozenset(factor.text for factor in term), term)
    return found


class Parser:
    """Reads one formula. `is_category` says whether a column holds categories."""

    one: Term = ()
    strict = True

    def __init__(self, formula: str, constant: bool, where: str, is_category: Callable[[str], bool]) -> None:
        require_short(formula, where)
        self.formula, self.constant, self.where, self.is_category = formula, constant, where, is_category
        self._tokens = list(tokens(formula, where))
        self._at = self._depth = self._steps = 0

    def read(self) -> tuple[Term, ...]:
        self._take("~")
        terms = keyed([self.one] * self.constant)
        if self._next.kind != "end":
            terms = self._sum(terms).terms
        if self._next.kind != "end":
            raise self._unexpected()
        for term in terms.values():
            if len(term) == 1 and term != self.one and (text := term[0].text)[0] in "0123456789.":
                raise self._error(f"{text} is not a term. Write 1, or I({text} * x)")
        return tuple(terms.values())

    @property
    def _next(self) -> Token:
        return self._tokens[self._at]

    def _take(self, *operators: str) -> str | None:
        if self._next.kind != "operator" or self._next.text not in operators:
            return None
        self._at += 1
        return self._tokens[self._at - 1].text

    def _error(self, reason: str) -> ModelError:
        return ModelError(f"Cannot read the formula '{excerpt(self.formula)}' in {self.where}: {reason}.")

    def _unexpected(self) -> ModelError:
        token = self._next
        if token.kind == "end":
            return self._error("it ends where a term or a closing bracket should follow")
        if token.kind != "operator":
            return self._error(
                f"an operator is missing before '{excerpt(token.text)}'. Join terms with +, and put a name "
                "that has spaces in backticks"
            )
        if token.text in "~|":
            return self._error("it must be a sum of terms, with no '~' or '|'")
        return self._error(
            f"'{token.text}' is out of place. Join terms with +, and put arithmetic and comparisons in I(...)"
        )

    def _written(self, start: int) -> str:
        return excerpt(self.formula[start : self._tokens[self._at - 1].stop])

    def _unclear(self, start: int, otherwise: str) -> ModelError:
        text = self._written(start)
        meant = text.replace("^", "**").replace(":", "*")
        return self._error(f"'{text}' is unclear. For arithmetic on numbers write I({meant}); {otherwise}")

    def _spend(self, steps: int, terms: int = 0) -> None:
        self._steps += steps
        if terms > MAX_TERMS or self._steps > _MAX_STEPS:
            raise self._error(
                f"it expands too far, as the limit is {MAX_TERMS:,} terms. List the terms that you need; "
                "a:b is one product, while a*b and (a + b)**2 give every combination"
            )

    def _descend(self, read: Callable[[], Part]) -> Part:
        self._depth += 1
        if self._depth > MAX_BRACKETS:
            raise self._error(f"it is nested beyond the limit of {MAX_BRACKETS} levels. Simplify it")
        part = read()
        self._depth -= 1
        return part

    def _sum(self, terms: Terms) -> Part:
        start, arithmetic = self._next.start, None
        for count in itertools.count():
            signs = "".join(iter(lambda: self._take("+", "-"), None))
            if count and not signs:
                break
            minus, zero = signs.count("-") % 2 == 1, self._next[:2] == ("number", "0")
            if zero:
                # 0 stands for - 1.
                minus, self._tokens[self._at] = not minus, self._next._replace(text="1")
            first, part = self._at, self._product()
            if zero and self.strict and self._at > first + 1:
                raise self._unclear(part.start, "0 stands alone, and leaves out the constant")
            if minus:
                # A minus with no term to its left, as in "-x" or "1 + -x", may be a sign.
                part = self.subtract(terms, part, zero or not count or signs[0] == "+")
            terms |= {key: term for key, term in part.terms.items() if key not in terms}
            self._spend(len(part.terms), len(terms))
            arithmetic = None if count or zero else part.arithmetic
        return Part(terms, start, arithmetic)

    def _product(self) -> Part:
        left = self._interaction()
        while operator := self._take("*", "/", "%in%"):
            right = self._interaction()
            if operator == "/":
                left = self.divide(left, right)
            elif operator == "%in%":
                left = Part(self.nest(right.terms, left.terms), left.start)
            else:
                self.check_product(left, right, True)
                both = self.multiply(left.terms, right.terms)
                left = Part(keyed([*left.terms.values(), *right.terms.values(), *both.values()]), left.start)
        return left

    def _interaction(self) -> Part:
        left = self._power()
        while self._take(":"):
            right = self._power()
            self.check_product(left, right, False)
            left = Part(self.multiply(left.terms, right.terms), left.start)
        return left

    def _power(self) -> Part:
        start = self._next.start
        if self._take("-"):
            return self.negate(self._descend(self._power), start)
        base = self._atom()
        return self.raise_to(base, self._descend(self._power)) if self._take("**") else base

    def _atom(self) -> Part:
        token = self._next
        if bracket := self._take("(", "["):
            part = self._descend(lambda: self._sum({}))
            if not self._take(")" if bracket == "(" else "]"):
                raise self._unexpected()
            return part._replace(start=token.start)
        if token.kind in ("operator", "end"):
            raise self._unexpected()
        self._at += 1
        if token.kind == "name":
            factor = named(token.text)
        elif token.kind == "number":
            factor = number(token.text, self.where)
        else:
            factor = computed(token.text, self.where, self.strict)
        term = self.one if factor.text in ("1", "{1}") else (factor,)
        return Part(keyed([term]), token.start, None if factor.categorical else factor.operand)

    def multiply(self, left: Terms, right: Terms) -> Terms:
        """Each term of one times each of the other. A factor counts once."""
        self._spend(len(left) * len(right))
        found: Terms = {}
        for (first, a), (second, b) in itertools.product(left.items(), right.items()):
            if (key := first | second) not in found:
                if len(key) > MAX_FACTORS:
                    raise self._error(f"a term is beyond the limit of {MAX_FACTORS} factors. Use fewer")
                found[key] = a + tuple(factor for factor in b if factor.text not in first)
                self._spend(0, len(found))
        return found

    def nest(self, outer: Terms, inner: Terms) -> Terms:
        """The outer terms, and the inner ones within all of them."""
        common = keyed([()])
        for key, term in outer.items():
            common = self.multiply(common, {key: term})
        return keyed([*outer.values(), *self.multiply(common, inner).values()])

    def combine(self, terms: Terms, order: int) -> Terms:
        """The products of up to `order` of the terms."""
        found = terms
        for _ in range(order - 1):
            found, before = self.multiply(found, terms), found
            if list(found) == list(before):
                break
        return found

    def _factors(self, part: Part) -> list[Factor]:
        return [factor for term in part.terms.values() for factor in term]

    def _categorical(self, factor: Factor) -> bool:
        names = factor.expression.names
        return factor.categorical or (names == [factor.expression.source] and self.is_category(names[0]))

    def _numeric(self, part: Part) -> bool:
        return part.arithmetic is not None and not any(map(self._categorical, self._factors(part)))

    def _is_number(self, part: Part) -> bool:
        return part.arithmetic is not None and not any(f.expression.names for f in self._factors(part))

    def _arithmetic(self, source: str, start: int) -> Part:
        self._spend(len(source))
        factor = computed(f"I({source})", self.where)
        return Part(keyed([(factor,)]), start, factor.operand[2:-1])

    def negate(self, part: Part, start: int) -> Part:
        if not self._numeric(part):
            raise self._unclear(start, "a minus removes only terms that stand before it")
        return self._arithmetic(f"-({part.arithmetic})", start)

    def subtract(self, terms: Terms, part: Part, sign: bool) -> Part:
        """Remove a part from `terms`, and return what to add in its place."""
        constant = list(part.terms.values()) == [()]
        if all(key in terms for key in part.terms):
            for key in part.terms:
                del terms[key]
        elif sign and not constant:
            return self._negated(part)
        elif not constant or (self._depth and not sign):
            raise self._error(
                f"'{self._written(part.start)}' is not among the terms before it, so it cannot be removed. "
                f"For a difference write I(a - b), and for a negative + I(-{self._written(part.start)})"
            )
        elif self._depth and self.constant:
            raise self._error("to leave out the constant, write 0 + outside the brackets")
        return Part({}, part.start)

    def _negated(self, part: Part) -> Part:
        start = self.formula.rindex("-", 0, part.start)
        if self._numeric(part) and part.arithmetic != self._factors(part)[0].operand:
            # A ratio or a power needs no brackets, so -a/b is labelled I(-a/b).
            return self._arithmetic(f"-{part.arithmetic}", start)
        return self.negate(part, start)

    def check_product(self, left: Part, right: Part, crossed: bool) -> None:
        """Refuse a product in which a number would become a term, or a square would become its root."""
        if crossed and (self._is_number(left) or self._is_number(right)):
            raise self._unclear(left.start, "a * b stands for a + b + a:b")
        shared = {f.text for f in self._factors(left)} & {f.text for f in self._factors(right)}
        if shared and 1 in (len(left.terms), len(right.terms)):
            raise self._unclear(left.start, f"otherwise name {min(shared)} once")

    def divide(self, left: Part, right: Part) -> Part:
        if self._numeric(left) and self._numeric(right):
            return self._arithmetic(f"({left.arithmetic}) / ({right.arithmetic})", left.start)
        outer = self._factors(left)
        if not outer or not all(map(self._categorical, outer)) or self._is_number(right):
            raise self._unclear(left.start, "for b within a write a + a:b")
        return Part(self.nest(left.terms, right.terms), left.start)

    def raise_to(self, base: Part, power: Part) -> Part:
        order = power.arithmetic or ""
        if order == "1":
            return base
        if self._numeric(base) and self._numeric(power):
            return self._arithmetic(f"({base.arithmetic}) ** ({order})", base.start)
        if order.isdecimal() and int(order) > 1 and frozenset() not in base.terms:
            terms = self.combine(base.terms, int(order))
            if len(terms) > len(base.terms):
                return Part(terms, base.start)
        raise self._unclear(base.start, "for interactions raise a sum of columns, as in (a + b)**2")
