"""What a fit says of itself, and what it does about unequal channels."""

import numpy as np
import pytest
from scipy import stats
from skimage import data

import dynsamp as ds
from dynsamp.learning.validation import validate
from dynsamp.optim.intervals import joint_factor
from dynsamp.optim.newton import dynamic_newton
from dynsamp.optim.quadratic import QuadraticOracle
from dynsamp.optim.space import Space

CLEAN = ds.brain_slices(5)[:, 40:104, 40:104]


def at_levels(*levels):
    return ds.Pairs(
        CLEAN, [ds.add_noise(c, gaussian=s, seed=k) for k, (c, s) in enumerate(zip(CLEAN, levels, strict=True))]
    )


def test_the_scores_are_the_saved_models_and_cross_validation_is_labelled():
    pairs = at_levels(0.02, 0.02, 0.1, 0.02, 0.02)
    fit = ds.learn(pairs, rtol=0.02)
    with pytest.warns(UserWarning, match="noise level"):
        checked = validate(fit, pairs)
        expected = [ds.psnr(clean, fit.model.denoise(noisy)) for clean, noisy in pairs]
    assert [score.after for score in checked.scores] == pytest.approx(expected, rel=1e-3)
    assert not checked.held_out and f"{checked.cross_validated:.2f} dB" in checked.note.partition("Cross-validated")[2]
    assert "rtol = 2%" in repr(fit) and fit.to_dict()["rtol"] == 0.02


@pytest.mark.parametrize("method", ["dynamic-newton", "full-bfgs"])
def test_wide_disagreement_is_said_and_no_other(method):
    assert "disagree widely" in repr(ds.learn(at_levels(0.03, 0.09, 0.03, 0.09, 0.03), method=method))
    assert ds.learn(at_levels(*[0.05] * 5), method=method).caveats == []


def test_the_joint_factor_is_hotellings():
    assert joint_factor(10**7, 2) == pytest.approx(stats.chi2.ppf(0.95, 2) ** 0.5 / stats.norm.ppf(0.975), rel=1e-4)
    assert joint_factor(40, 1) == joint_factor(2, 3) == 1


def test_two_intervals_hold_at_once():
    rng, held = np.random.default_rng(0), 0
    centres = rng.normal(1, 0.15, (2000, 2))
    for _ in range(150):
        found = dynamic_newton(QuadraticOracle(centres, np.eye(2)), np.ones(2), Space.of_weights([1, 1]), rng).estimate
        held += np.all((found.low <= centres.mean(axis=0)) & (centres.mean(axis=0) <= found.high))
    assert held >= 0.93 * 150


def test_the_darkening_by_the_poisson_fidelity_is_stated():
    pairs = ds.Pairs.simulated(CLEAN[:1], poisson=10)
    fit = ds.learn(pairs, "poisson")
    before, after = pairs[0][1].mean(), fit.model.denoise(pairs[0][1]).mean()
    stated = [float(word.rstrip(".")) for word in fit.caveats[-1].split()[-3::2]]
    assert after < 0.99 * before and stated == pytest.approx([before, after], rel=2e-3)


@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
def test_a_dim_channel_does_as_well_as_alone(noise, tmp_path):
    clean = np.stack([3000 * CLEAN[:3], data.camera()[100:292, 200:264].reshape(3, 64, 64) / 2.5], axis=-1)
    noisy = ds.add_noise(clean, poisson=0.2, seed=0)
    ds.learn(ds.Pairs(clean, noisy, channel_axis=-1), noise).model.save(tmp_path / "m.json")
    together = ds.Model.load(tmp_path / "m.json").denoise(noisy, 1e-4)
    for k in range(2):
        alone = ds.learn(ds.Pairs(clean[..., k], noisy[..., k]), noise).model.denoise(noisy[..., k], 1e-4)
        assert np.std(together[..., k] - clean[..., k]) < 1.03 * np.std(alone - clean[..., k])


def test_the_gradient_with_channel_factors_against_differences():
    clean = np.stack([CLEAN[0], CLEAN[1] / 20])
    noisy = clean + np.random.default_rng(0).normal(size=clean.shape) * [[[0.05]], [[0.004]]]
    layout = {"channel_axis": 0, "channel_scales": (1, 0.08), "channel_factors": (1.3, 0.8)}
    below, here, above = (
        ds.Model({"gaussian": weight}, **layout).loss_and_gradient(clean, noisy, 1e-9) for weight in (999, 1000, 1001)
    )
    assert here[1]["gaussian"] == pytest.approx((above[0] - below[0]) / 2, rel=1e-2)
    with pytest.raises(ValueError, match="each of 2 channels"):
        ds.Model({"gaussian": 1000}, **layout).denoise(np.stack([noisy[0]] * 3))


def test_a_photograph_keeps_its_channels_coupled():
    assert (
        ds.learn(ds.Pairs.simulated(data.coffee()[:64, :64], gaussian=9, channel_axis=-1)).model.channel_scales is None
    )


def test_each_unequal_channel_is_followed_or_warned_of():
    clean, rng = np.stack([3000 * CLEAN, 100 * CLEAN[::-1]], axis=-1), np.random.default_rng(0)
    noise = rng.normal(size=clean.shape) * [200, 7]
    pairs = ds.Pairs(clean, clean + noise, channel_axis=-1)
    usual, louder = clean[2] + noise[2], clean[2] + noise[2] * [1, 5]
    following = ds.learn(pairs, follow_noise=True).model
    np.testing.assert_allclose(following.denoise(louder)[..., 0], following.denoise(usual)[..., 0], rtol=0.01, atol=2)
    with pytest.warns(UserWarning, match="in channel 0 is .* check the order of the channels"):
        ds.learn(pairs).model.denoise(usual[..., ::-1])
