"""The bandit's front end for a service."""

import copy
import datetime
import enum
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jboost
from jboost import learners
from jboost.river import BanditService
from tests.estimators.streams import reloaded

BANDIT = jboost.CandidateBandit(learner=learners.Ridge(), num_learners=4)


def service(**settings):
    return BanditService(BANDIT, **{"max_features": 8} | settings)


def serve(model, requests, cost_of):
    costs = []
    for context, arms in requests:
        arm, probability, ticket = model.choose(context, arms)
        assert 0 < probability <= 1
        costs.append(cost_of(context, arm))
        model.learn(ticket, costs[-1])
    return np.array(costs)


def test_it_learns_from_strings_times_and_gaps_when_costs_come_late_or_never():
    rng, model, waiting, costs = np.random.default_rng(0), service(), [], []
    for step in range(300):
        context = {"likes": rng.choice(["news", "sport"]), "age": None if step % 3 else 30}
        context["at"] = 1.7e9 + 60 * step
        arms = [{"topic": topic, "length": rng.random()} for topic in ("news", "sport", None)]
        choice = model.choose(context, arms)
        costs.append(float(choice.arm["topic"] != context["likes"]))
        waiting.append((choice.ticket, costs[-1]))
        if len(waiting) == 10:
            for index in rng.permutation(10)[:8]:
                model.learn(*waiting[index])
            waiting.clear()
    assert np.mean(costs[150:]) < 0.1  # random play costs 2/3
    assert model.num_open_tickets == 60


def test_named_arms_with_no_context_come_and_go_past_the_room_for_them():
    model, prices = service(), {"kept": 0.4} | {f"poor {i}": 0.9 for i in range(7)} | {7: 0.1}

    def late_cost(arms, rounds):
        return serve(model, [(None, arms)] * rounds, lambda _, arm: prices[arm])[-20:].mean()

    assert late_cost(list(prices)[:8], 40) < 0.5
    assert late_cost(["kept", 7], 50) < 0.15  # it takes over the place of a poor arm


def test_ids_do_not_crowd_out_what_comes_often():
    model = service()
    serve(model, [({"user": f"u{i}"}, ["a", "b"]) for i in range(20)], lambda *_: 0.5)
    requests = [({"user": f"v{i}"}, {"a": {}, "c": {}, "d": {}}) for i in range(80)]
    assert serve(model, requests, lambda _, arm: float(arm != "d"))[-20:].mean() < 0.1


@pytest.mark.parametrize("way", ["file", "pickle", "copy"])
def test_it_is_saved_with_its_key_and_open_tickets(way, tmp_path):
    model, request = service(seed=3), ({"sky": "grey", "wind": 2.5}, ["a", "b", {"size": 2}])
    tickets = [model.choose(*request).ticket for _ in range(5)]
    jboost.save(tmp_path / "service", model)
    twin = {
        "file": lambda: jboost.load(tmp_path / "service"),
        "pickle": lambda: pickle.loads(pickle.dumps(model)),
        "copy": lambda: copy.deepcopy(model),
    }[way]()
    for each in model, twin:
        for cost, ticket in enumerate(tickets):
            each.learn(ticket, cost / 4)
    assert [twin.choose(*request) for _ in range(9)] == [model.choose(*request) for _ in range(9)]


def test_bad_input_is_named_and_changes_nothing(tmp_path):
    model = service(max_open_tickets=3)
    expired, _, used, good = (model.choose({"x": x}, ["a", "b"]).ticket for x in range(4))
    model.learn(used, 0.5)
    other = service()
    foreign = [other.choose({"x": -1}, ["c"]).ticket for _ in range(4)][-1]
    jboost.save(tmp_path / "before", model)
    for call, error, message in [
        (lambda: model.learn(expired, 0.5), ValueError, "has expired"),
        (lambda: model.learn(used, 0.5), ValueError, "already used"),
        (lambda: model.learn(foreign, 0.5), ValueError, "unknown"),
        (lambda: model.learn("99-00000000", 0.5), ValueError, "unknown"),
        (lambda: model.learn(None, 0.5), ValueError, "unknown"),
        (lambda: model.learn(good, 1.5), ValueError, "cost_range"),
        (lambda: model.learn(good, np.nan), ValueError, "cost must be finite"),
        (lambda: model.learn(good, 0.5, w=-1), ValueError, "w must be"),
        (lambda: model.choose({}, []), ValueError, "at least one arm"),
        (lambda: model.choose({}, "ab"), TypeError, "list of dicts or of names"),
        (lambda: model.choose({}, ["a", None]), TypeError, "an arm must be"),
        (lambda: model.choose([1.0], ["a"]), TypeError, "context must be a dict"),
        (lambda: model.choose({"y": 1}, [{"tags": ["a"]}]), TypeError, "tags"),
    ]:
        with pytest.raises(error, match=message):
            call()
    jboost.save(tmp_path / "after", model)
    assert (tmp_path / "after").read_bytes() == (tmp_path / "before").read_bytes()
    model.learn(good, 0.5)
    assert model.num_open_tickets == 1


def test_threads_lose_no_cost():
    model = service()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: serve(model, [({}, ["a", "b"])] * 15, lambda *_: 0.5), range(4)))
    assert (model.num_open_tickets, model._state_.state().rounds) == (0, 60)


class Field(enum.Enum):
    AGE = "age"


@pytest.mark.parametrize("key", [Field.AGE, datetime.date(2025, 1, 31), (Field.AGE, 1)])
def test_a_key_that_is_an_enum_or_a_date_is_saved(key):
    requests = [({key: float(step % 3)}, [{key: "a"}, {key: "b"}]) for step in range(12)]
    model = service()
    serve(model, requests, lambda context, arm: float(arm[key] == "a"))
    ticket, twin = model.choose(*requests[0]).ticket, reloaded(model)
    for one in model, twin:
        one.learn(ticket, 0.25)
    assert twin.choose(*requests[1]) == model.choose(*requests[1])


def test_a_key_that_cannot_be_saved_is_refused_at_once():
    model = service()
    with pytest.raises(TypeError, match="cannot save the key <object"):
        model.choose({object(): 1.0}, ["left", "right"])
    assert not model.num_open_tickets
