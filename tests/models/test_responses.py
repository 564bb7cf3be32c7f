import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from steadyhand import ConfigError
from steadyhand.models.assembly import sample_model
from steadyhand.models.dynamics import Dynamics
from steadyhand.models.steady import SteadyState
from tests.support.loops import config_of, step_response


def model_of(transfer=None, mvs="u", cvs="y", **rest):
    return sample_model(config_of(transfer, mv={m: {} for m in mvs}, cv={c: {} for c in cvs}, **rest))


def steps_of(model, samples=40):
    dynamics = Dynamics(model, np.zeros((model.n_states, 0)), np.zeros((model.n_cv, 0)))
    return dynamics.step_responses(samples, slice(None))


def steps(pair, samples=40, **rest):
    return steps_of(model_of({"y": {"u": pair}}, **rest), samples)[:, 0, 0]


def test_fractional_dead_time_is_exact():
    found = steps({"gain": 2, "lags": [10], "delay": 2.3})
    assert found[:3] == pytest.approx([0, 0, 0.13521], abs=5e-6)
    assert found == pytest.approx(2 * (1 - np.exp(-np.maximum(np.arange(1, 41) - 2.3, 0) / 10)), abs=1e-12)


def test_a_delay_of_three_tenths_is_three_samples_of_a_tenth():
    found = steps({"gain": 1, "lags": [1], "delay": 0.3}, sample_time=0.1)
    assert list(found[:3]) == [0, 0, 0]
    assert found[3] == pytest.approx(1 - np.exp(-0.1), abs=1e-14)


def test_a_vanishing_lag_leaves_other_pairs_and_lags_alone():
    row = {"u": {"gain": 1, "lags": [1e-10]}, "v": {"num": [1], "den": [1, 4]}, "w": {"gain": 3, "lags": [1e-10, 4]}}
    model = model_of({"y": row}, mvs="uvw")
    assert SteadyState(model).inputs.gain[0] == pytest.approx([1, 0.25, 3], abs=1e-9)
    assert steps_of(model)[:, 0, 2] == pytest.approx(3 * (1 - np.exp(-np.arange(1, 41) / 4)), abs=1e-9)


def test_a_cancelled_integrator_is_no_integrator():
    steady = SteadyState(model_of({"y": {"u": {"num": [1, 0], "den": [10, 1, 0]}}}))
    assert steady.inputs.gain[0, 0] == pytest.approx(1)
    assert not steady.integrating.any()


@pytest.mark.parametrize(
    ("pair", "num", "den"),
    [
        ({"gain": 2, "lags": [5, 5, 5]}, [2], [125, 75, 15, 1]),
        ({"gain": -1, "lags": [8, 3], "leads": [-4]}, [4, -1], [24, 11, 1]),
        ({"gain": 1.5, "lags": [2], "leads": [6]}, [9, 1.5], [2, 1]),
        ({"gain": 0.2, "lags": [4], "integrating": True}, [0.2], [4, 1, 0]),
        ({"gain": 1, "lags": [-20, 3]}, [1], [-60, -17, 1]),
        ({"num": [1, 2], "den": [1, 0.4, 1]}, [1, 2], [1, 0.4, 1]),
        ({"num": [1], "den": [1, 0, 0.25]}, [1], [1, 0, 0.25]),
        ({"num": [3, 1], "den": [2, 1, 0, 0]}, [3, 1], [2, 1, 0, 0]),
        ({"num": [1], "den": [1, -0.05, 0]}, [1], [1, -0.05, 0]),
    ],
)
@pytest.mark.parametrize("delay", [0.0, 1.25])
def test_transfer_functions_agree_with_python_control(pair, num, den, delay):
    fine = control.step_response(control.tf(num, den), np.arange(81) * 0.25).outputs
    expected = np.concatenate([np.zeros(round(delay * 4)), fine])[2:82:2]
    assert steps({**pair, "delay": delay}, sample_time=0.5) == pytest.approx(expected, abs=1e-9)


@settings(max_examples=40)
@given(st.lists(st.floats(0.2, 50), min_size=1, max_size=3), st.floats(-10, 10), st.floats(0, 6), st.booleans())
def test_random_pairs_agree_with_scipy(lags, lead, delay, integrating):
    pair = {"gain": 1.7, "lags": lags, "leads": [round(lead, 2)], "delay": round(delay, 3), "integrating": integrating}
    assert steps(pair) == pytest.approx(step_response(pair, 40), abs=1e-9)


@pytest.mark.parametrize("discrete", [False, True])
def test_state_space_agrees_with_python_control(discrete):
    system = control.ss([[-1, 2e3], [0, -0.3]], [[1, 0], [5e-4, 1e-3]], [[1, 0], [0.2, 700]], [[0.5, 0], [0, -1]])
    given_as = system.sample(0.5) if discrete else system
    form = {key: getattr(given_as, key.upper()).tolist() for key in "abcd"}
    form |= {"inputs": ["v", "u"], "outputs": ["y", "z"], "discrete": discrete}
    found = steps_of(model_of(mvs="uv", cvs="yz", model={"state_space": form}, sample_time=0.5))
    expected = control.step_response(system, np.arange(41) * 0.5).outputs[:, ::-1, 1:]
    assert found == pytest.approx(expected.transpose(2, 0, 1), abs=1e-9)


def test_feedthrough_shows_the_present_dv_and_the_last_mv():
    model = model_of({"y": {"u": {"gain": 2}, "d": {"gain": 3}}}, dv={"d": {}})
    dynamics = Dynamics(model, np.zeros((0, 0)), np.zeros((1, 0)))
    assert dynamics.h @ dynamics.g @ np.array([1, 10]) == pytest.approx([32])


@pytest.mark.parametrize("pair", [{"gain": 1, "lags": [-10]}, {"gain": 1, "integrating": True}])
def test_a_pole_that_pairs_share_is_realised_once(pair):
    row = {"u": {**pair, "delay": 2.5}, "v": {**pair, "gain": -2}}
    model = model_of({"y": row}, mvs="uv")
    assert model.n_states == 1
    for j, name in enumerate("uv"):
        assert steps_of(model)[:, 0, j] == pytest.approx(step_response(row[name], 40), abs=1e-9)


def test_an_unstable_mode_that_two_cvs_show_is_one_mode():
    pair = {"gain": 1, "lags": [-10]}
    assert model_of({"y": {"u": pair}, "z": {"u": {**pair, "gain": 3, "delay": 4}}}, cvs="yz").n_states == 1


def test_a_step_response_is_held_at_its_last_value_or_slope():
    assert steps({"steps": [0, 1, 1.5, 1.5], "delay": 1}, 7) == pytest.approx([0, 0, 1, 1.5, 1.5, 1.5, 1.5])
    assert steps({"steps": [0, 1, 3, 5], "integrating": True}, 7) == pytest.approx([0, 1, 3, 5, 7, 9, 11])


def test_a_pole_too_fast_to_catch_is_named():
    with pytest.raises(ConfigError, match=r"model\.transfer\.y\.u overflows"):
        steps({"gain": 1, "lags": [-1e-6]})
