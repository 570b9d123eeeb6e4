import jax
import pytest

import jaxrel as rel
from tests.planning import exact


@pytest.fixture(scope="session")
def futures():
    return rel.planning.futures(exact.system(), key=jax.random.key(1))
