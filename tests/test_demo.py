"""The demo, with a learner that compiles quickly in place of the default."""

import functools
import re
import sys

import matplotlib.image
import pytest

import jboost
from jboost import demo
from tests.drivers import Descent


class Scaled(Descent):
    def predict(self, state, context, decision_set):
        return super().predict(state, context / 1000, decision_set)

    def update(self, state, context, gradient, decision_set):
        return super().update(state, context / 1000, gradient, decision_set)


def test_it_prints_both_data_sets_and_saves_a_plot(tmp_path, capsys, monkeypatch):
    booster = functools.partial(jboost.OnlineBooster, learner=Scaled(), gamma=1.0)
    monkeypatch.setattr(demo, "OnlineBooster", booster)
    monkeypatch.chdir(tmp_path)
    demo.main(["--num-learners", "30"])
    text = capsys.readouterr().out
    assert all(word in text for word in ("Device: ", "Diabetes", "Digits", "rounds/s"))
    rows = re.findall(r"(alone|N = 30) +(\d+\.\d+) +[\d,]+", text)
    assert [label for label, _ in rows] == ["alone", "N = 30"] * 2
    assert all(0.5 < float(loss) < (5 if label == "alone" else 2) for label, loss in rows)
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
