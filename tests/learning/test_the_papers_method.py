"""The step rule and semismooth Newton, as options of `learn`."""

import json

import numpy as np
import pytest

import dynsamp as ds
from dynsamp.core.derivatives import Derivatives
from dynsamp.learning.options import METHODS
from dynsamp.optim.batch import Database
from dynsamp.optim.bfgs import StepRule, Stop, dynamic_bfgs
from dynsamp.optim.intervals import StepRuleWithIntervals, StoppingRule
from dynsamp.optim.quadratic import QuadraticOracle
from dynsamp.optim.quasi_newton import Scales
from dynsamp.optim.space import Space
from dynsamp.priors.tv import derivatives, prior
from dynsamp.priors.tv.sweeps import Iteration

CLEAN = ds.brain_slices(10)[:, 40:72, 40:72]
PAIRS = ds.Pairs(CLEAN, ds.add_noise(CLEAN, gaussian=0.05, seed=0))
MIXED = ds.Pairs(CLEAN[:3], ds.add_noise(CLEAN[:3], gaussian=0.1, missing=0.02, seed=0))
methods = pytest.mark.parametrize("method", METHODS)


@pytest.mark.parametrize(
    "pairs, noise, method",
    [*((PAIRS, "gaussian", method) for method in METHODS), (MIXED, "gaussian,impulse", "full-bfgs")],
)
def test_newton_makes_every_state_solve_and_agrees_with_the_fast_solver(pairs, noise, method, monkeypatch):
    expected = ds.learn(pairs, noise, method=method)
    steps, newton = [], prior.semismooth_newton

    def counted(*arguments, **options):
        solution = newton(*arguments, **options)
        steps.append(solution.steps)
        return solution

    for module in (prior, derivatives):
        monkeypatch.setattr(module, "semismooth_newton", counted)
    monkeypatch.setattr(Iteration, "advance", lambda *arguments: pytest.fail("a sweep was run"))
    lines = []
    fit = ds.learn(pairs, noise, method=method, solver="newton", progress=lines.append)
    assert len(steps) == len(lines) and min(steps) > 1
    assert fit.converged and fit.weights == pytest.approx(expected.weights, rel=0.02)


def test_newton_also_compares_the_candidates_of_auto(monkeypatch):
    monkeypatch.setattr(Iteration, "advance", lambda *arguments: pytest.fail("a sweep was run"))
    tiny = CLEAN[:2, :12, :12]
    fit = ds.learn(ds.Pairs(tiny, ds.add_noise(tiny, gaussian=0.05, seed=0)), "auto", solver="newton", rtol=0.2)
    assert len(fit.ranking) == 6


@pytest.mark.parametrize("method", ["dynamic-bfgs", "full-bfgs"])
@pytest.mark.parametrize("rtol, tol", [(0.05, 0.01), (0.25, 0.05)])
def test_the_step_rule_stops_at_the_first_short_step(method, rtol, tol):
    fit = ds.learn(PAIRS, method=method, stop="step", start=200, rtol=rtol)
    path = np.array([*(step.weights["gaussian"] for step in fit.history), fit.weights["gaussian"]])
    changes = np.abs(np.diff(path)) / path[1:]
    assert fit.converged and changes[-1] <= tol < changes[:-1].min()


@methods
def test_the_step_rule_claims_no_accuracy_and_still_gives_intervals(method):
    optimum = ds.learn(PAIRS, method="full-bfgs", rtol=0.01).weights["gaussian"]
    fit = ds.learn(PAIRS, method=method, stop="step", start=200)
    low, high = fit.intervals["gaussian"]
    assert fit.converged and low <= optimum <= high and low <= fit.weights["gaussian"] <= high
    assert "does not bound" in fit.message and "confidence" not in fit.message


@methods
def test_the_step_rule_is_not_silent_when_it_fails(method):
    with pytest.warns(ds.ConvergenceWarning, match="max_iterations"):
        assert not ds.learn(PAIRS, method=method, stop="step", start=20, max_iterations=2).converged
    with pytest.warns(UserWarning):
        assert not ds.learn(ds.Pairs(CLEAN, CLEAN), method=method, stop="step").converged


def test_a_short_step_far_from_the_optimum_is_not_called_convergence():
    rng, stops = np.random.default_rng(0), []
    minima = rng.normal([3, 2], 0.5, (1000, 2))
    for _ in range(100):
        oracle = QuadraticOracle(minima, np.array([[1.0, 0.5], [0.5, 1.0]]))
        rule = StepRuleWithIntervals(StoppingRule(oracle, Space.of_weights([1, 1])))
        outcome = dynamic_bfgs(oracle, np.array([0.3, 6.0]), rule, rng, size=4)
        far = np.abs(outcome.estimate.weights - minima.mean(axis=0)).sum() > 1.5
        assert outcome.stop is (Stop.PREMATURE if far else Stop.SHORT_STEP)
        stops.append(outcome.stop)
    assert Stop.PREMATURE in stops


def test_a_failed_curvature_check_keeps_the_matrix():
    def concave(indices, weights, hessians):
        return [Derivatives(1e4 - weights[0] ** 3 / 3, -(weights**2), None, 2, True) for _ in indices]

    rule, start = StepRule(Scales.of_weights([3.0])), np.array([3.0])
    outcome = dynamic_bfgs(Database(concave, 1), start, rule, np.random.default_rng(0), 1, max_iterations=2)
    # The first matrix is 9, for a step from 3 to 4. There the gradient is −16.
    assert outcome.estimate == pytest.approx([4 + 16 / 9], rel=1e-12)


@pytest.mark.parametrize("option", [{"stop": "step"}, {"solver": "newton"}])
def test_a_checkpoint_is_bound_to_its_rule_and_solver(option, tmp_path):
    ((name, value),) = option.items()
    pairs, new, old = PAIRS.subset(range(2)), tmp_path / "new.jsonl", tmp_path / "old.jsonl"
    first, lines = ds.learn(pairs, checkpoint=new, **option), []
    assert ds.learn(pairs, checkpoint=new, progress=lines.append, **option).weights == first.weights and not lines
    with pytest.raises(ValueError, match=f"{name}='{value}'"):
        ds.learn(pairs, checkpoint=new)

    ds.learn(pairs, checkpoint=old)
    header, *records = old.read_text().splitlines(keepends=True)
    content = json.loads(header)
    del content["settings"]["stop"], content["settings"]["solver"]
    old.write_text("".join([json.dumps(content), "\n", *records]))
    assert ds.learn(pairs, checkpoint=old, progress=lines.append).converged and not lines
    with pytest.raises(ValueError, match=f"not '{value}'"):
        ds.learn(pairs, checkpoint=old, **option)
