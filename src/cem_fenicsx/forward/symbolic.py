"""What the text of a UFL form proves about it, on any mesh and for any values of its functions."""

import math

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import unique_post_traversal

# These are linear in their first operand, and the others are indices or labels.
_LINEAR = (classes.Indexed, classes.IndexSum, classes.ComponentTensor, classes.Grad, classes.Variable)


def lowered(form: ufl.Form) -> ufl.Form:
    """The form in index notation, with derivatives of terminals only and without conjugates."""
    return remove_complex_nodes(expand_derivatives(form))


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
