"""The demo, with the default learner."""

import re
import sys

import matplotlib.image
import pytest

from jboost import demo


@pytest.mark.slow
def test_boosting_beats_one_learner_on_both_tasks_and_a_plot_is_saved(
    tmp_path, capsys, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    demo.main(["--num-learners", "30"])
    text = capsys.readouterr().out
    assert all(word in text for word in ("Device: ", "Regression", "simplex", "rounds/s"))
    alone, boosted = (re.findall(rf"{label} +(\d+\.\d+)", text) for label in ("alone", "N = 30"))
    assert len(alone) == len(boosted) == 2
    for one, many in zip(map(float, alone), map(float, boosted), strict=True):
        assert many < min(0.8 * one, 0.3)
    assert matplotlib.image.imread(tmp_path / "jboost-demo.png").std() > 0


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    with pytest.raises(SystemExit, match=r"jboost\[demo\]"):
        demo.main([])


@pytest.mark.parametrize(
    "arguments", [["--num-learners", "0"], ["--plot", "no/such/folder.png"], ["--plot", "a.txt"]]
)
def test_a_bad_option_is_refused_before_any_work(arguments, capsys):
    with pytest.raises(SystemExit):
        demo.main(arguments)
    assert f"{arguments[0]} must" in capsys.readouterr().err
