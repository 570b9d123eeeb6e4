import jax
import jax.numpy as jnp
import numpy as np

import jaxrel as rel
from jaxrel.lifetime.engines.sampling.curvature import curvature_at
from jaxrel.lifetime.model.checks import checked_observations
from jaxrel.lifetime.model.history import LifetimeModel
from jaxrel.lifetime.model.record import lay_out


def test_a_measurement_constrains_one_combination_of_the_variables():
    normal = rel.Normal(mean=0, std=1)
    variables = {"a": normal, "b": normal, "critical_damage": 100}
    components = rel.Components(2, lambda v, age: (3 * v["a"] + 4 * v["b"]) * age, variables)
    system = rel.System(components, rel.Series(2), years=2, methods={"gauge": rel.Sizing(std=0.1)})
    model = LifetimeModel(
        system, lay_out(system, checked_observations(system, [(1, "1", "gauge", "measured", 0.0)]))
    )
    # One measurement error from the ridge, the gradient has the length that it has on average: 5 / 0.1.
    states = model.prior(jax.random.key(0), 8)
    along_ridge = states.residuals[:, :1] * jnp.array([4.0, -3.0])[:, None]
    states = states._replace(residuals=along_ridge + 0.1 / 25 * jnp.array([3.0, 4.0])[:, None])

    information, directions = curvature_at(model, states, jnp.asarray(1.0))

    np.testing.assert_allclose(information, [[0, 50**2], [0, 0]], atol=1e-3)
    np.testing.assert_allclose(np.abs(directions[0, :, 1]), [0.6, 0.8], atol=1e-6)
