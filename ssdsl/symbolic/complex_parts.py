"""Rewrites real and imaginary parts, which generated code cannot evaluate at complex roots."""

import sympy as sp


def without_parts(value: sp.Expr) -> sp.Expr:
    """Sympy writes a matrix exponential with the real and imaginary parts of terms in √d.
    Once each root shows its i, the conjugate of such a term is the term with −i."""
    if not value.has(sp.re, sp.im, sp.atan2):
        return value

    def angle(d: sp.Expr) -> sp.Expr:
        return sp.pi * (1 - sp.sign(d, evaluate=False)) / 2

    def is_root(x: sp.Expr) -> bool:
        fractional = x.is_Pow and x.exp.is_Rational and not x.exp.is_Integer
        return fractional and x.base.is_real and not x.base.is_nonnegative

    def polar(x: sp.Expr) -> sp.Expr:
        return sp.Abs(x.base) ** x.exp * sp.exp(sp.I * x.exp * angle(x.base), evaluate=False)

    def parts(z: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        z = z.xreplace({x: polar(x) for x in z.atoms(sp.Pow) if is_root(x)})
        conjugate = z.xreplace({sp.I: -sp.I})
        return (z + conjugate) / 2, (z - conjugate) / (2 * sp.I)

    known = {x: angle(x.args[1]) for x in value.atoms(sp.atan2) if x.args[0] == 0}
    for x in value.atoms(sp.re, sp.im):
        roots = (power for power in x.atoms(sp.Pow) if not power.exp.is_Integer)
        if all(is_root(root) or root.is_real for root in roots):
            known[x] = parts(x.args[0])[isinstance(x, sp.im)]
    return value.xreplace(known)
