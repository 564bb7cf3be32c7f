import numpy as np
import pytest

from plant_sim import examples
from plant_sim.plants.column import Column
from plant_sim.plants.reactor import Reactor
from plant_sim.plants.van_de_vusse import VanDeVusse
from steadyhand import load_config

COLUMN_STATE = [0.040016, 0.099105, 0.213083, 0.379712, 0.568648, 0.757256, 0.889078, 0.959984]
PLANTS = {
    "reactor": (Reactor(), [10.0, 1.0, 1.0], [0.854102, 0.072949]),
    "van-de-vusse": (VanDeVusse(), [25.0, 10.0], [2.5, 1.0]),
    "column": (Column(), [2.0, 2.5, 1.0, 0.5], COLUMN_STATE),
}


def slopes(function, at):
    return np.transpose([np.subtract(function(at + h), function(at - h)) / 2e-6 for h in 1e-6 * np.eye(len(at))])


@pytest.mark.parametrize("name", PLANTS)
def test_rests_at_the_known_working_point(name):
    plant, u, x = PLANTS[name]
    assert plant.steady_state(u) == pytest.approx(x, abs=1e-6)


@pytest.mark.parametrize("name", PLANTS)
def test_nothing_moves_at_a_steady_state_away_from_the_working_point(name):
    plant, nominal, _ = PLANTS[name]
    for u in np.random.default_rng(0).uniform(0.9, 1.1, (20, len(nominal))) * nominal:
        assert np.abs(plant.derivative(plant.steady_state(u), u)).max() < 1e-9


@pytest.mark.parametrize("name", PLANTS)
def test_the_controllers_model_is_the_jacobian_of_the_plant(name):
    plant, u, _ = PLANTS[name]
    x, model = plant.steady_state(u), load_config(examples.folder(name) / "controller.toml").model.state_space
    np.testing.assert_allclose(model.a, slopes(lambda x: plant.derivative(x, u), x), atol=1e-6)
    np.testing.assert_allclose(model.b, slopes(lambda u: plant.derivative(x, u), u)[:, : len(model.inputs)], atol=1e-6)


def test_the_van_de_vusse_gain_changes_sign_at_its_peak():
    flows = np.arange(0.0, 150.0, 0.1)
    product = [VanDeVusse().steady_state([flow, 10.0])[1] for flow in flows]
    assert max(product) == pytest.approx(1.266, abs=1e-3)
    assert flows[np.argmax(product)] == pytest.approx(77.5, abs=0.1)


def test_the_column_has_the_known_gains_and_time_constants():
    plant, u, x = PLANTS["column"]
    gains = [[0.90329, -0.91374, 0.47776, 0.99188], [0.93664, -0.92620, 0.44221, 1.00812]]
    np.testing.assert_allclose(slopes(plant.steady_state, u)[[0, -1]], gains, atol=1e-5)
    times = -1 / np.linalg.eigvals(slopes(lambda x: plant.derivative(x, u), x)).real
    assert (times.max(), times.min()) == pytest.approx((142.75, 0.399), rel=2e-3)
