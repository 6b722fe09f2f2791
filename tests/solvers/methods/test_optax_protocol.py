import equinox as eqx
import optax
import pytest
from cases import first_example, guess, replayed

import ingrape as ig


@pytest.mark.parametrize(
    ("optimizer", "steps"),
    [
        pytest.param(ig.quasi_newton(), 60, id="quasi-Newton"),
        pytest.param(ig.adaptive_descent(10.0), 33, id="descent", marks=pytest.mark.slow),
        pytest.param(ig.gauss_newton(), 20, id="Gauss-Newton", marks=pytest.mark.slow),
    ],
)
def test_each_method_follows_the_optax_protocol(optimizer, steps):
    problem, control = first_example(), guess()
    optimizer = optax.chain(optax.identity(), optimizer)

    @eqx.filter_jit
    def step(control, state):
        value, grad = eqx.filter_value_and_grad(problem)(control)
        extras = {"value": value, "grad": grad, "value_fn": problem, "residual_fn": problem.residuals}
        updates, state = optimizer.update(grad, state, control, **extras)
        return optax.apply_updates(control, updates), state

    state = optimizer.init(control)
    for _ in range(steps):
        control, state = step(control, state)
    assert replayed(control()) < 3.62e-9
