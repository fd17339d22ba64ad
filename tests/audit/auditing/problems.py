"""Matrix equations as plain arrays."""

from typing import NamedTuple

import numpy as np


class Factors(NamedTuple):
    """The exact product ``u vᴴ``."""

    u: np.ndarray
    v: np.ndarray

    @property
    def shape(self):
        return len(self.u), len(self.v)


def adjoint(m):
    if isinstance(m, Factors):
        return Factors(m.v, m.u)
    # FLINT's real matrices have no conjugate.
    return (m.conjugate() if hasattr(m, "conjugate") else m).transpose()


def dense(m):
    return m.u @ adjoint(m.v) if isinstance(m, Factors) else m


def scaled(m, left, right):
    if isinstance(m, Factors):
        return Factors(left[:, None] * m.u, right[:, None] * m.v)
    return left[:, None] * m * right


class Problem(NamedTuple):
    #: The name of the solve function, without ``solve_``.
    equation: str
    #: Its arguments. The factors of the extra terms are m0, n0, m1, and so on.
    data: dict

    @property
    def is_riccati(self):
        return self.equation.endswith("_are")

    @property
    def is_discrete(self):
        return self.equation.startswith("discrete")

    @property
    def is_sylvester(self):
        return self.equation.endswith("sylvester")

    @property
    def is_complex(self):
        parts = (m if isinstance(m, Factors) else [m] for m in self.data.values())
        return any(np.iscomplexobj(part) for m in parts for part in m)

    @property
    def shape(self):
        return self.data["q" if self.is_riccati else "c"].shape

    @property
    def term_count(self):
        return sum(name[0] == "m" for name in self.data)

    def having(self, **data):
        return Problem(self.equation, self.data | data)

    def terms(self):
        """Return the triples of ``Σ sign · L X R = C``, in which None is the identity."""
        get = self.data.get
        a, e = get("a"), get("e")
        if self.is_sylvester:
            b, d = get("b"), get("d")
        else:
            b, d = adjoint(a), None if e is None else adjoint(e)
        terms = [(-1, a, b), (1, e, d)] if self.is_discrete else [(1, a, d), (1, e, b)]
        for k in range(self.term_count):
            m = get(f"m{k}")
            terms.append((1, m, get(f"n{k}") if self.is_sylvester else adjoint(m)))
        return terms

    def image(self, x):
        """Return the left-hand side of a linear equation."""
        total = 0
        for sign, left, right in self.terms():
            product = x if left is None else dense(left) @ x
            total = total + sign * (product if right is None else product @ dense(right))
        return total

    def in_units(self, left, right, rows=None, columns=None):
        """Return the problem whose solution is ``diag(left) X diag(right)``.

        With mass matrices the equations have units of their own, `rows` and `columns`.
        """
        rows = left if rows is None or "e" not in self.data else rows
        columns = right if columns is None or "d" not in self.data else columns
        if self.is_riccati:
            ones = np.ones(self.data["r"].shape[0])
            units = dict.fromkeys("ae", (1 / left, rows))
            units |= dict(b=(1 / left, ones), q=(rows, rows), s=(rows, ones), r=(ones, ones))
        else:
            units = dict.fromkeys("aem", (rows, 1 / left))
            units |= dict.fromkeys("bdn", (1 / right, columns))
            units["c"] = rows, columns if self.is_sylvester else rows
        return self.having(**{name: scaled(m, *units[name[0]]) for name, m in self.data.items()})
