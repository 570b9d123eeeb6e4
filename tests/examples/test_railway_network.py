"""The references are of the continuous model, by Monte Carlo in NumPy."""

import pytest

from jaxrel.examples import railway, railway_observations

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def network():
    return railway()


@pytest.mark.parametrize(
    ("step", "bridge", "system", "mode"),
    [("a", 2.01e-2, 4.55e-3, 35), ("b", 6.43e-3, 2.51e-3, 35), ("g", 6.25e-3, 2.55e-3, 37.5)],
)
def test_year_ten(network, step, bridge, system, mode):
    evidence = railway_observations()[step]
    assert network.posterior("bridge1_10", evidence)["failed"] == pytest.approx(bridge, rel=0.05)
    assert network.posterior("network_10", evidence)["failed"] == pytest.approx(system, rel=0.05)
    assert network.mean("U_H", evidence) == pytest.approx(mode, abs=0.1)


def test_the_storm_of_year_three(network):
    steps = railway_observations()
    d, e, f, g = (network.posterior("network_3", steps[step])["failed"] for step in "defg")
    assert e > 5 * d and f == g == 0  # by step f one whole line is known to stand
    assert (
        network.posterior("bridge1_3", steps["f"])["failed"]
        < network.posterior("bridge1_3", steps["e"])["failed"]
    )
