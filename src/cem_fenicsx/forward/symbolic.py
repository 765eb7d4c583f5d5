"""What the text of a UFL form proves about it, on any mesh and for any values of its functions; and its rewritings."""

import math
from collections.abc import Iterator

import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import unique_post_traversal

# These are linear in their first operand, and the others are indices or labels.
_LINEAR = (classes.Indexed, classes.IndexSum, classes.ComponentTensor, classes.Grad, classes.Variable)
# These take real numbers only.
_REAL_ONLY = (
    *(classes.LT, classes.LE, classes.GT, classes.GE, classes.EQ, classes.NE, classes.MinValue, classes.MaxValue),
    *(classes.Atan2, classes.Erf, classes.BesselFunction),
)
# UFL takes the derivative of these by the coordinates to be zero.
_LENGTHS = (
    *(classes.CellDiameter, classes.Circumradius, classes.MinCellEdgeLength, classes.MaxCellEdgeLength),
    *(classes.MinFacetEdgeLength, classes.MaxFacetEdgeLength),
)


def lowered(form: ufl.Form) -> ufl.Form:
    """The form in index notation, with derivatives of terminals only and without conjugates."""
    return remove_complex_nodes(expand_derivatives(form))


def with_fixed_quadrature(form: ufl.Form) -> ufl.Form:
    """A lowered form with the quadrature that FFCx would choose for it, so that its derivatives have the same.

    Each integral of the result has one subdomain.
    """
    groups: dict[tuple, list[ufl.Integral]] = {}
    for integral in form.integrals():
        numbers = integral.subdomain_id()
        for number in numbers if isinstance(numbers, tuple) else (numbers,):
            key = integral.integral_type(), number, repr(sorted(integral.metadata().items()))
            groups.setdefault(key, []).append(integral.reconstruct(subdomain_id=number))
    fixed = []
    for group in groups.values():
        metadata = dict(group[0].metadata())
        if metadata.get("quadrature_degree", -1) < 0:
            metadata["quadrature_degree"] = max(estimate_total_polynomial_degree(each.integrand()) for each in group)
        fixed += [each.reconstruct(metadata=metadata) for each in group]
    return ufl.Form(fixed)


def for_complex_values(form: ufl.Form) -> ufl.Form:
    """A lowered, holomorphic form as FFCx needs it for complex numbers. The basis is real, so its value stays."""
    found: dict[classes.Expr, classes.Expr] = {}
    for node in _nodes(form):
        parts = [found[operand] for operand in node.ufl_operands]
        if isinstance(node, _REAL_ONLY):
            parts = [ufl.real(part) for part in parts]
        found[node] = node._ufl_expr_reconstruct_(*parts) if parts else node
    test = form.arguments()[0]
    rewritten = ufl.Form([each.reconstruct(integrand=found[each.integrand()]) for each in form.integrals()])
    return ufl.replace(rewritten, {test: ufl.conj(test)})


def is_holomorphic(form: ufl.Form, unknown: classes.Terminal) -> bool:
    """Whether the form neither compares `unknown` nor takes its modulus or real part."""
    suspects = (node for node in _nodes(form) if isinstance(node, (*_REAL_ONLY, classes.Abs, classes.Real)))
    return all(_degrees(node, unknown) <= {0} for node in suspects)


def moves_with_cells(form: ufl.Form) -> bool:
    """Whether a lowered form's factors stay as they are when a cell deforms: no coordinate, size or gradient is one."""
    for node in _nodes(form):
        mapped = isinstance(node, classes.Coefficient) and not node.ufl_element().pullback.is_identity
        sloped = isinstance(node, classes.Grad) and isinstance(node.ufl_operands[0], classes.Coefficient)
        if mapped or sloped or isinstance(node, classes.GeometricQuantity):
            return False
    return True


def has_shape_derivative(form: ufl.Form) -> bool:
    """Whether UFL can differentiate the form by the coordinates."""
    return not any(isinstance(node, _LENGTHS) for node in _nodes(form))


def _nodes(form: ufl.Form) -> Iterator[classes.Expr]:
    """The expressions within a form, each after its operands."""
    for integral in form.integrals():
        yield from unique_post_traversal(integral.integrand())


def is_linear(form: ufl.Form, unknown: classes.Terminal) -> bool:
    """Whether each term of a lowered form has one factor of `unknown` or of its gradient, and no other use of it."""
    return all(_degrees(integral.integrand(), unknown) <= {1} for integral in form.integrals())


def _degrees(expression: classes.Expr, unknown: classes.Terminal) -> set[float]:
    """The degrees in `unknown` of an expression's terms. Zero has none, and what is no polynomial has infinity."""
    found: dict[classes.Expr, set[float]] = {}
    for node in unique_post_traversal(expression):
        parts = [found[operand] for operand in node.ufl_operands]
        if isinstance(node, classes.Terminal):
            found[node] = set() if isinstance(node, classes.Zero) else {int(node is unknown)}
        elif isinstance(node, classes.Product):
            found[node] = {first + second for first in parts[0] for second in parts[1]}
        elif isinstance(node, classes.Sum | classes.ListTensor):
            found[node] = set().union(*parts)
        elif isinstance(node, classes.Conditional) and parts[0] <= {0}:
            found[node] = parts[1] | parts[2]
        elif isinstance(node, _LINEAR) or (isinstance(node, classes.Division) and parts[1] <= {0}):
            found[node] = parts[0]
        else:
            found[node] = {0} if set().union(*parts) <= {0} else {math.inf}
    return found[expression]
