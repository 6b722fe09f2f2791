"""After an upgrade of JAX, the name of a test that fails here says which of its internals has changed."""

import logging
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ingrape._support import forks
from ingrape._support import jax_internals as internals
from ingrape._transforms.operations import Operation


def test_a_jaxpr_can_be_taken_apart_and_run():
    traced = jax.make_jaxpr(lambda x: jax.jit(jnp.sin)(x * np.arange(2.0)) + 3.0)(np.ones(2))
    jaxpr, constants = internals.jaxpr_and_constants(traced)
    assert np.allclose(internals.eval_jaxpr(jaxpr, constants, np.ones(2)), [np.sin([0, 1]) + 3])
    *_, call, addition = jaxpr.eqns
    assert (call.primitive.name, len(list(internals.jaxprs_in_params(call.params)))) == ("jit", 1)
    assert list(map(type, addition.invars)) == [internals.Var, internals.Literal]
    assert internals.bind(addition, [1.0, 2.0]) == [3.0]


def test_a_primitive_gets_its_rules_for_batches_derivatives_and_lowering():
    slopes = jax.jit(jax.vmap(jax.grad(lambda x: Operation(1)(x)[0] ** 2)))(np.arange(3.0))
    assert slopes.tolist() == [0, 2, 4]


def test_an_abstract_value_can_be_made_of_a_shape():
    assert internals.ShapedArray((2,), np.float32) == jax.typeof(np.ones(2, np.float32))


def test_a_lowering_rule_can_read_its_context():
    seen = []

    class Spy(Operation):
        def lower(self, context, operands):
            seen.append((internals.can_call_python(context), internals.count_devices(context)))
            return operands

    jax.jit(Spy(1)).lower(1.0)
    jax.export.export(jax.jit(Spy(1)))(1.0)
    assert seen == [(True, 1), (False, 1)]


def test_a_flag_can_be_reduced_over_a_batch():
    assert jax.vmap(internals.unvmap_any, out_axes=None)(np.array([False, True]))


def test_a_call_can_be_marked_for_xla():
    assert "xla_cpu_small_call" in jax.jit(lambda x: internals.as_small_call(x + 1)).lower(1.0).as_text()


def test_a_failed_callback_is_logged_where_it_is_filtered(caplog):
    with caplog.at_level(logging.ERROR), pytest.raises(Exception, match="division by zero"):
        jax.block_until_ready(jax.pure_callback(lambda: 1 / 0, np.zeros(())))
    assert {record.name for record in caplog.records} == {internals.CALLBACK_LOGGER}


def test_the_distributed_state_has_a_client_and_a_shutdown():
    state = internals.distributed_state()
    assert state.client is None
    assert callable(state.shutdown)


def test_jax_shows_that_it_has_started():
    jax.devices()
    assert sys.modules[forks.BACKENDS_MODULE]._backends
