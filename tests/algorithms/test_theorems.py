"""Small versions of `benchmarks.theorems`. Each also shows that a broken booster fails it."""

import pytest

from benchmarks.theory.theorems import ablation, bandit, batch, online, stumps
from benchmarks.theory.theorems._advice import paper_bound, slope

SIZES, ROWS = (8, 128), 1200


@pytest.mark.parametrize("stream", online.STREAMS)
@pytest.mark.parametrize("shape", ["interval", "simplex"])
def test_algorithm_1_has_regret_that_falls_like_one_over_root_n(shape, stream):
    regrets = [online.regret(shape, stream, size, 0.4, rows=ROWS) for size in SIZES]
    assert slope(SIZES, regrets) <= -0.4
    assert regrets[-1] < paper_bound(shape, 0.4, SIZES[-1])
    unscaled = [online.regret(shape, stream, size, 0.4, gamma=1.0, rows=ROWS) for size in SIZES]
    assert slope(SIZES, unscaled) > -0.4


def test_algorithm_1_has_regret_that_grows_as_the_edge_falls():
    weak, strong = (online.regret("interval", "random", 128, e, rows=ROWS) for e in (0.25, 0.5))
    assert 1.5 < weak / strong < 3


@pytest.mark.slow
def test_weakened_stumps_are_boosted_with_the_default_settings():
    few, many = (stumps.late(stumps.round_losses(size, rows=1500)) for size in (32, 512))
    assert many <= min(few / 2, 0.1)
    assert stumps.late(stumps.round_losses(512, gamma=1.0, rows=1500)) > 0.1


def test_the_booster_fails_without_the_distance_penalty():
    assert ablation.regret(256, kappa=None, rows=1000) < 0.1
    assert ablation.regret(256, kappa=0.0, rows=1000) > 0.4


def test_algorithm_3_is_within_its_bound():
    size, edge = 4096, 0.5
    assert batch.excess(size, edge, seeds=2) < paper_bound("interval", edge, size) / 8
    assert batch.excess(size, edge, gamma=1.0, seeds=2) > paper_bound("interval", edge, size) / 8


def test_algorithm_2_loses_little_more_than_its_exploration():
    explore = 0.3
    limit = explore * (bandit.UNIFORM_COST - bandit.BEST_COST) + 0.1
    assert bandit.regret(256, explore, rows=2000) < limit < bandit.paper_bound(256)
    assert bandit.regret(256, explore, gamma=1.0, rows=2000) > limit
