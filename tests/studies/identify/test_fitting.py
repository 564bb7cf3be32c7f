import math

import numpy as np
import pytest

from benchmarks.identification import STEPS, TABLES, WOOD_BERRY, respond, step_test
from steadyhand.config.loading import parse_config
from steadyhand.studies.identify.files import pair_table
from steadyhand.studies.identify.fitting import identify
from steadyhand.studies.identify.terms import Term
from steadyhand.studies.identify.trust import review

CONFIG = parse_config({**TABLES, "cv": {"top": {}}}, need_model=False)
TOP = {"top": WOOD_BERRY["top"]}


def fit(*segments, known=None, in_control=False):
    known = known or {}
    models, warnings = review(CONFIG, segments, known, identify(CONFIG, segments, known), in_control)
    return models.get("top"), "\n".join(warnings)


def assert_close(model, pairs):
    assert set(model.terms) == set(pairs)
    for name, true in pairs.items():
        found = pair_table(model.terms[name], 1.0)
        assert set(found) - {"delay"} == set(true) - {"delay"}
        assert found["gain"] == pytest.approx(true["gain"], rel=0.05)
        for key in ("lags", "leads"):
            assert found.get(key, []) == pytest.approx(true.get(key, []), rel=0.15)
        assert found.get("delay", 0) == pytest.approx(true["delay"], abs=1)


@pytest.mark.parametrize(
    "term",
    [
        Term(2.0, (5.0,), 0.0),
        Term(2.0, (5.0, 5.0), 1.3),
        Term(-1.0, (3.0, 9.0), 2.7, kick=4.0),
        Term(0.5, (), 0.4, integrating=True),
        Term(0.5, (4.0,), 3.0, kick=-3.0, integrating=True),
    ],
)
def test_a_term_responds_as_scipy_says_its_pair_does(term):
    moves = np.random.default_rng(0).normal(size=60)
    assert term.response(moves) == pytest.approx(respond(pair_table(term, 1.0), moves), abs=1e-5)


def test_an_integrators_gain_is_written_per_time_unit():
    pair = pair_table(Term(3.0, (4.0,), 1.5, kick=6.0, integrating=True), 10.0)
    assert pair == {"gain": 0.3, "lags": [40.0], "leads": [20.0], "delay": 15.0, "integrating": True}


@pytest.mark.parametrize("noise", ["coloured", "drifting"])
def test_intervals_cover_the_true_gains_and_are_not_idle(noise):
    covered = []
    for seed in range(3):
        model, _ = fit(step_test(TOP, STEPS, 600, seed, noise))
        for name, true in TOP["top"].items():
            covered.append(abs(model.terms[name].gain - true["gain"]) <= model.margins[name])
            assert model.margins[name] < 0.15 * abs(true["gain"])
    assert sum(covered) >= 7


@pytest.mark.parametrize(
    "pairs",
    [
        {"reflux": {"gain": 2, "lags": [20, 6], "leads": [-12], "delay": 2.5}},
        {"steam": {"gain": -2, "lags": [15, 5], "delay": 4}, "feed": {"gain": 1, "lags": [4], "delay": 30.5}},
        {"reflux": {"gain": 0.05, "integrating": True, "delay": 3.5}},
    ],
    ids=["inverse response", "two lags and a long delay", "integrator"],
)
def test_finds_the_form_and_leaves_out_idle_inputs(pairs):
    assert_close(fit(step_test({"top": pairs}, STEPS, 600, 1))[0], pairs)


def test_copes_with_stretches_that_start_in_motion_at_other_levels_and_with_missing_readings():
    data = step_test(TOP, STEPS, 900, 2)
    data["top"][::7] = np.nan
    data["top"][500:] += 40
    model, warnings = fit(*({name: values[a:b] for name, values in data.items()} for a, b in ((90, 450), (520, 900))))
    assert_close(model, TOP["top"])
    assert not warnings


def test_the_held_out_fit_exposes_a_plant_that_changed():
    data = step_test(TOP, STEPS, 600, 0)
    data["top"][450:] *= -1
    model, warnings = fit(data)
    assert model.fit < 0
    assert "top fits the data held out poorly" in warnings


def test_known_signs_and_zeros_are_obeyed():
    model, _ = fit(step_test(TOP, STEPS, 400, 0), known={("top", "feed"): 0, ("top", "steam"): 1, ("top", "reflux"): 1})
    assert "feed" not in model.terms
    assert model.terms["reflux"].gain > 0
    assert all(term.gain > 0 for term in model.terms.values())


def test_names_inputs_that_never_moved_or_moved_together():
    data = step_test({"top": {"reflux": TOP["top"]["reflux"]}}, STEPS, 400, 0)
    model, warnings = fit({**data, "steam": 2 * data["reflux"], "feed": np.full(400, 2.45)})
    assert "feed never moved" in warnings
    assert "reflux, steam moved together" in warnings
    assert list(model.margins.values()) == [math.inf]


def test_notices_feedback_in_the_data_alone():
    noise, u, y, state = np.random.default_rng(0).normal(size=400), np.zeros(400), np.zeros(400), 0.0
    for k in range(1, 400):
        state = 0.9 * state + 0.2 * u[k - 1]
        y[k] = state + noise[k]
        u[k] = u[k - 1] - 0.1 * y[k]
    assert "reflux seemed to react to the CVs" in fit({"reflux": u, "top": y})[1]


def test_a_frozen_cv_gets_no_model_and_a_journals_feedback_is_reported():
    model, warnings = fit({**step_test(TOP, STEPS, 100, 0), "top": np.ones(100)}, in_control=True)
    assert model is None
    assert "top has no model" in warnings
    assert "the controller was on" in warnings
