"""Rewriting a user's operator, recursively, into the form that the backends run.

Each rule reads one exact type, since a subclass may compute something else. A rule for PyLops
learns its type from an example, which it must reproduce before it is used. So if PyLops renames
or changes what a rule reads, that operator merely becomes foreign: slower, but right.
"""

from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import pylops
import scipy.sparse.linalg

from largeframes.operators.base import FormOperator
from largeframes.operators.forms.base import Form
from largeframes.operators.forms.compose import Blocks, product
from largeframes.operators.forms.foreign import Foreign
from largeframes.operators.imaging_rules import IMAGING_RULES
from largeframes.operators.masks import MaskedFrame
from largeframes.operators.rules import RULES, Rule, UnrecognisedError, agrees
from largeframes.operators.table_rules import TABLE_RULES

_METHODS = {"matvec", "rmatvec", "_matvec", "_rmatvec"}

#: What reading an operator can raise, if it is not laid out as its rule expects.
_MISREADINGS = (AttributeError, TypeError, ValueError, LookupError)


def simplify(operator: Any) -> Form:
    """Return the form of a PyLops or SciPy operator."""
    return _Reader(False, {}).whole(operator)


class _Reader:
    """Simplifies the members of one composition, whose dtype is real or is not."""

    def __init__(self, declared_real: bool, seen: dict[tuple[int, bool], Form]) -> None:
        self._declared_real, self._seen = declared_real, seen

    def whole(self, operator: Any) -> Form:
        """Return the form of an operator that stands alone, or is a member of a stack or sum."""
        return _Reader(np.dtype(operator.dtype).kind != "c", self._seen).factor(operator)

    def factor(self, operator: Any) -> Form:
        """Return the form of a factor. In a complex product, a real one meets complex values."""
        # An operator that occurs many times, as an FFT does for each coil, is read once.
        key = id(operator), self._declared_real
        if key not in self._seen:
            self._seen[key] = self._read(operator)
        return self._seen[key]

    def _read(self, operator: Any) -> Form:
        wrapped = getattr(operator, "Op", None) if type(operator) is pylops.LinearOperator else None
        if isinstance(wrapped, scipy.sparse.linalg.LinearOperator):
            operator = wrapped  # whose own matmat the wrapper would hide
        try:
            return self._recognise(operator)
        except UnrecognisedError as error:
            why = str(error)
        form = Foreign(operator, why, self._declared_real)
        if isinstance(operator, pylops.VStack):
            with suppress(*_MISREADINGS):
                form.members = Blocks([self.whole(each) for each in operator.ops], True, False)
        return form

    def _recognise(self, operator: Any) -> Form:
        if not all(_is_own(operator, name) for name in _METHODS.intersection(vars(operator))):
            raise UnrecognisedError("has had its methods replaced")
        if isinstance(operator, FormOperator) and operator.has_known_type():
            return operator.form
        if type(operator) is MaskedFrame:
            return product(self.factor(operator.mask), self.factor(operator.frame))
        kind: type = type(operator)
        # Users' classes stay out of the cache, which would keep them alive.
        if not (kind in _examples() and _passes_example(kind)):
            raise UnrecognisedError("is not a type that is recognised")
        rule, _ = _examples()[kind]
        try:
            return rule.read(operator, self)
        except _MISREADINGS:
            raise UnrecognisedError("is not laid out as expected") from None


def _is_own(operator: Any, name: str) -> bool:
    """Some operators choose among their class's methods when they are made."""
    method = getattr(operator, name)
    is_bound = getattr(method, "__self__", None) is operator and name.startswith("_")
    return is_bound and method.__func__ in vars(type(operator)).values()


@cache
def _examples() -> dict[type, tuple[Rule, Any]]:
    found = {}
    for rule in (*RULES, *IMAGING_RULES, *TABLE_RULES):
        with suppress(*_MISREADINGS):
            example = rule.example()
            found[type(example)] = rule, example
    return found


@cache
def _passes_example(kind: type) -> bool:
    rule, example = _examples()[kind]
    try:
        return rule.checks_itself or agrees(rule.read(example, _Reader(False, {})), example)
    except (*_MISREADINGS, UnrecognisedError):
        return False
