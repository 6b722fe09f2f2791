"""Limits on some of a loss's terms: what is then minimised, and which of two points is the better."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._problems.loss import Evaluation, Terms
from .._support.arrays import module_of
from .._support.text import python_or_cli, suggestion

AtMost = Mapping[str, Any]


def check_names(at_most: AtMost, terms: Terms) -> None:
    for name in sorted(at_most.keys() - terms.keys()):
        raise ValueError(
            f"{python_or_cli('`at_most`', 'at_most')} names {name!r}, which is not a term of the loss. "
            f"{suggestion(name, terms)} Any other quantity must first be added as a penalty."
        )


def minimised(terms: Terms, at_most: AtMost) -> Float[Array, "*lanes"]:
    """The sum of the terms that have no limit."""
    others = {name: term for name, term in terms.items() if name not in at_most}
    return Evaluation(others).total if others else 0 * Evaluation(terms).total


def as_vector(found: Evaluation, at_most: AtMost) -> Float[Array, " 1+m"]:
    """What is minimised, with any surrogate, and then each term that has a limit."""
    objective = minimised(found.terms, at_most)
    objective = objective if found.smoothing is None else objective + found.smoothing
    return jnp.stack([objective, *(found.terms[name] for name in sorted(at_most))])


def are_met(terms: Terms, at_most: AtMost) -> Bool[Array, "*lanes"]:
    xp = module_of((terms, at_most))
    return xp.all(xp.stack([xp.asarray(terms[name]) <= xp.asarray(at_most[name]) for name in at_most]), 0)


def excess(terms: Terms, at_most: AtMost) -> Float[Array, "*lanes"]:
    """The sum of the misses, each as a share of its limit unless that is 0."""
    xp, total = module_of((terms, at_most)), 0
    for name in sorted(at_most):
        term, limit = xp.asarray(terms[name]), xp.asarray(at_most[name])
        total += xp.maximum(term - limit, 0) / xp.where(limit == 0, 1, abs(limit))
    return total  # pyright: ignore[reportReturnType]


def is_better(terms: Terms, best: Terms, at_most: AtMost) -> Bool[Array, ""]:
    """A point that meets the limits beats one that does not. Of two that do not, the closer one wins."""
    is_lower = (minimised(terms, at_most) < minimised(best, at_most)) | ~are_met(best, at_most)
    return jnp.where(are_met(terms, at_most), is_lower, excess(terms, at_most) < excess(best, at_most))
