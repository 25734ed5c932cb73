import collections
import datetime
import decimal
import enum
import gc
import hashlib
import json
import os
import pickle
import re
import signal
import struct
import subprocess
import sys
import uuid
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jboost
from jboost import CheckpointError, learners, losses, sets
from jboost.checkpoint import freeze, read_tree, thaw, write_tree

KEY = jax.random.key(0)
CONTEXTS = np.random.default_rng(0).normal(size=(20, 2))
TARGETS = 2 + np.tanh(CONTEXTS[:, 0])
BOOSTER = jboost.OnlineBooster(
    sets.Box(0.1, 4.0), losses.Squared(), learners.RandomTrees(depth=1), 2, 0.3, delta="theorem"
)


def trained(booster=BOOSTER):
    return jboost.run(booster, booster.init(KEY, CONTEXTS[0]), CONTEXTS, TARGETS)[0]


def assert_identical(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert type(one) is type(other)
        if isinstance(one, jax.Array) and jax.dtypes.issubdtype(one.dtype, jax.dtypes.prng_key):
            one, other = jax.random.key_data(one), jax.random.key_data(other)
        one, other = np.asarray(one), np.asarray(other)
        assert (one.dtype, one.shape, one.tobytes()) == (other.dtype, other.shape, other.tobytes())


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.jboost"


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """A sound file's bytes, what it holds, and a place for damaged copies."""
    path, state = tmp_path_factory.mktemp("copies") / "model.jboost", trained()
    jboost.save(path, BOOSTER, state)
    return path.read_bytes(), (BOOSTER, state), path


def test_resuming_is_bit_for_bit_and_compiles_nothing(path):
    state = trained()
    jboost.save(path, BOOSTER, state)
    loaded = jboost.load(str(path))
    assert_identical(loaded, (BOOSTER, state))
    expected = jboost.run(BOOSTER, state, CONTEXTS, TARGETS)
    with jax.no_tracing():
        assert_identical(jboost.run(*loaded, CONTEXTS, TARGETS), expected)


def test_every_kind_of_value_comes_back(path):
    extras = {
        "key": jax.random.key(3, impl="rbg"),
        "arrays": [jnp.ones(3, jnp.bfloat16), np.eye(3)[::2].T, np.zeros((0, 2), bool)],
        "plain": (
            None,
            True,
            2**70,
            -0.0,
            float("nan"),
            float("-inf"),
            "é\ud800",
            b"\0",
            np.int8(3),
        ),
        "keys": {1: [], 2: ()},
    }
    jboost.save(path, BOOSTER, extras)
    loaded = jboost.load(path)[1]
    assert repr(loaded.pop("plain")) == repr(extras.pop("plain"))
    assert_identical(loaded, extras)


def test_batched_and_sharded_states(path):
    boosters = jax.vmap(lambda gamma: BOOSTER.replace(gamma=gamma))(jnp.array([0.2, 0.5, 1.0]))
    states = jax.vmap(lambda booster: booster.init(KEY, CONTEXTS[0]))(boosters)
    for model in (BOOSTER, boosters):
        jboost.save(path, model, states)
        assert_identical(jboost.load(path), (model, states))
    state = trained()
    jboost.save(path, BOOSTER, jboost.shard(state, jax.devices()[:2]))
    assert_identical(jboost.load(path)[1], state)


def test_precision_is_never_lost_silently(path):
    with jax.enable_x64(True):
        wide = jax.device_get(BOOSTER.init(KEY, CONTEXTS[0]))
        wide = jax.tree.map(lambda leaf: leaf + 0.1 if leaf.dtype == float else leaf, wide)
    with jax.enable_x64(False):
        jboost.save(path, BOOSTER, wide)
        with pytest.raises(CheckpointError, match=r"jax_enable_x64.*allow_rounding"):
            jboost.load(path)
        narrow = jboost.load(path, allow_rounding=True)[1]
        jboost.save(path, BOOSTER, [wide.replace(learners=np.array([2**40]))])
        with pytest.raises(CheckpointError, match="beyond int32"):
            jboost.load(path, allow_rounding=True)
        jboost.save(path, BOOSTER, narrow)
    with jax.enable_x64(True):
        widened = jboost.load(path)[1]
        for one, other, exact in zip(*map(jax.tree.leaves, (widened, narrow, wide)), strict=True):
            assert one.dtype == exact.dtype and other.dtype.itemsize <= 4
            np.testing.assert_array_equal(one, other)
            np.testing.assert_allclose(one, exact, rtol=1e-6)


def test_a_frozen_value_keeps_for_pickle_what_a_file_cannot_hold():
    booster = BOOSTER.replace(loss=losses.Custom(quartic), decision_set=Segment(jnp.ones(()), 3.0))
    odd = [{1, 2}, np.array(["a", None]), np.datetime64("2025-01-31"), collections.Counter("class")]
    frozen = freeze((booster, trained(), odd))
    assert b"OnlineBooster" in pickle.dumps(frozen) and b"jboost.online" not in pickle.dumps(frozen)
    *model, others = thaw(pickle.loads(pickle.dumps(frozen)))
    assert_identical(model, [booster, trained()])
    assert repr(others) == repr(odd)
    with pytest.raises(CheckpointError, match="newer"):
        thaw(frozen | {"version": 99})


class Level(NamedTuple):
    action: jax.Array
    moments: optax.OptState


class Drifter(learners.WeakLearner):
    step: float
    squash: object = jboost.static(default=jnp.tanh)

    def init(self, key, context, decision_set):
        return Level(decision_set.center, optax.scale_by_adam().init(decision_set.center))

    def predict(self, state, context, decision_set):
        return state.action

    def update(self, state, context, gradient, decision_set):
        move, moments = optax.scale_by_adam().update(self.squash(gradient), state.moments)
        return Level(decision_set.project(state.action - self.step * move), moments)


class Segment(sets.ConvexSet):
    center: jax.Array
    diameter: float

    def project(self, x):
        return jnp.clip(x, self.center - self.diameter / 2, self.center + self.diameter / 2)


def quartic(action, target):
    return (action - target) ** 4


def test_a_users_parts_are_named_when_missing_and_keep_their_saved_settings(path):
    booster = jboost.OnlineBooster(
        Segment(jnp.ones(()), 3.0), losses.Custom(quartic), learners.Weakened(Drifter(0.25), 0.5), 2
    )
    state = booster.init(KEY, CONTEXTS[0])
    jboost.save(path, booster, state)
    with pytest.raises(
        CheckpointError, match=r"decision_set=<the Segment.*loss=<.*learner=<the Drifter[^<]*$"
    ):
        jboost.load(path)
    with pytest.raises(CheckpointError, match=r"load\(path, decision_set=<[^<]*>\)"):
        jboost.load(path, decision_set=sets.Box(0, 1), loss=quartic, learner=Drifter(9.0))
    for parts in (
        {"decision_set": Segment, "loss": quartic, "learner": Drifter(9.0)},
        {name: getattr(booster, name) for name in ("decision_set", "loss", "learner")},
    ):
        assert_identical(jboost.load(path, **parts), (booster, state))


def test_an_optimiser_is_handed_over_and_must_suit_the_state(path):
    adam = optax.adam(0.01)
    booster = BOOSTER.replace(learner=learners.MLP(adam, width=1))
    state = booster.init(KEY, CONTEXTS[0])
    jboost.save(path, booster, state)
    with pytest.raises(CheckpointError, match="optimizer=<the optimiser"):
        jboost.load(path)
    with pytest.raises(CheckpointError, match="another algorithm, learner or optimiser"):
        jboost.load(path, optimizer=optax.sgd(0.01))
    assert_identical(jboost.load(path, optimizer=adam), (booster, state))
    assert_identical(jboost.load(path, learner=booster.learner), (booster, state))


def test_a_part_that_would_be_ignored_is_refused(path, original):
    path.write_bytes(original[0])
    assert_identical(jboost.load(path, loss=BOOSTER.loss), original[1])
    for parts in ({"loss": losses.Absolute()}, {"loss": quartic}, {"max_byte": 9}, {"gamma": 0.9}):
        with pytest.raises(CheckpointError, match=f"no place for this {next(iter(parts))}="):
            jboost.load(path, **parts)


def test_what_cannot_be_saved_is_refused_and_the_old_file_kept(path, original):
    data, (_, state), _ = original
    path.write_bytes(data)
    for arguments, message in [
        ((state, BOOSTER), "model must be"),
        ((BOOSTER,), "state is needed"),
        ((BOOSTER.replace(num_learners=3), state), "does not belong.*shape"),
        ((BOOSTER, {"seen": {1, 2}}), "cannot save state.seen, a set"),
        ((BOOSTER, [np.array([None])]), "an array of object"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            jboost.save(path, *arguments)
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(lambda state: jboost.save(path, BOOSTER, state))(state)
    with pytest.raises(FileNotFoundError, match="folder"):
        jboost.save(path.parent / "absent" / "model", BOOSTER, state)
    with pytest.raises(ValueError, match="regular file"):
        jboost.save(path.parent, BOOSTER, state)
    assert path.read_bytes() == data


@pytest.mark.skipif(getattr(os, "geteuid", lambda: 1)(), reason="only root may give a file away")
def test_saving_over_a_file_keeps_its_owner_group_and_mode(path, original):
    path.write_bytes(b"old")
    os.chown(path, 1234, 5678)
    path.chmod(0o640)
    jboost.save(path, *original[1])
    kept = path.stat()
    assert (kept.st_uid, kept.st_gid, kept.st_mode & 0o777) == (1234, 5678, 0o640)


@pytest.mark.skipif(not hasattr(os, "chown"), reason="needs POSIX owners")
def test_an_owner_that_cannot_be_kept_does_not_stop_the_save(path, original, monkeypatch):
    def refuse(file, owner, group):
        asked.append((owner, group))
        raise PermissionError

    asked = []
    path.write_bytes(b"old")
    path.chmod(0o600)
    monkeypatch.setattr(os, "chown", refuse)
    jboost.save(path, *original[1])
    assert asked == [(-1, path.stat().st_gid), (path.stat().st_uid, -1)]
    assert path.read_bytes() == original[0] and path.stat().st_mode & 0o777 == 0o600


class Colour(enum.Enum):
    RED = 1


def test_keys_and_labels_of_the_usual_kinds_come_back(path):
    noon = datetime.datetime(2025, 1, 31, 12, tzinfo=datetime.timezone(datetime.timedelta(hours=2)))
    keys = [
        Colour.RED,
        noon,
        noon.date(),
        noon.time(),
        datetime.timedelta(-1, 5, 7),
        uuid.UUID(int=5),
    ]
    keys += [decimal.Decimal("1.10"), np.datetime64(1, "ns"), frozenset({1, "a"}), (Colour.RED, 2)]
    write_tree(path, dict.fromkeys(keys, np.arange(2)))
    found = list(read_tree(path))
    assert found == keys and [*map(type, found)] == [*map(type, keys)]


def test_an_enum_that_is_not_defined_must_be_handed_over(path):
    write_tree(path, [enum.Enum("Size", "SMALL", module="absent").SMALL])
    gc.collect()
    with pytest.raises(CheckpointError, match="Size=<the enum Size"):
        read_tree(path)
    size = enum.Enum("Size", "LARGE SMALL")
    assert read_tree(path, Size=size) == [size.SMALL]


def test_a_full_disk_leaves_only_the_old_file(path, original, monkeypatch):
    def fail(_):
        raise OSError("no space left on device")

    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="no space"):
        jboost.save(path, *original[1])
    assert path.read_bytes() == b"old" and list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_kill_in_mid_write_leaves_the_old_file_and_loading_imports_no_extra(path, original):
    path.write_bytes(original[0])
    script = f"""
import resource, signal, sys, jboost
booster, state = jboost.load({str(path)!r})
assert not {{"sklearn", "river"}} & set(sys.modules)
# The kernel now kills the process as soon as a file passes 500 bytes.
signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500))
jboost.save({str(path)!r}, booster.replace(gamma=0.9), state)
"""
    assert subprocess.run([sys.executable, "-B", "-c", script]).returncode == -signal.SIGXFSZ
    assert sorted(file.stat().st_size for file in path.parent.iterdir()) == [500, len(original[0])]
    assert path.read_bytes() == original[0]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX links and modes")
def test_saving_keeps_links_and_permissions(path, original):
    path.touch(0o600)
    link = path.with_name("latest")
    link.symlink_to(path)
    jboost.save(link, *original[1])
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    assert path.read_bytes() == original[0]


def with_manifest(data, edit):
    """A copy with an edited manifest and a matching checksum, built from the documented format."""
    (length,) = struct.unpack_from("<Q", data, 12)
    text = edit(data[52 : 52 + length].decode()).encode()
    preamble = data[:12] + struct.pack("<Q", len(text)) + hashlib.sha256(text).digest()
    return preamble + text + data[52 + length :]


def with_shape(shape):
    def edit(text):
        return re.sub(r'"shape": \[.*?\]', f'"shape": {shape}', text, count=1)

    return lambda data: with_manifest(data, edit)


def replacing(old, new):
    return lambda data: with_manifest(data, lambda text: text.replace(old, new, 1))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: b"", "truncated"),
        (lambda data: data[:200], "truncated"),
        (lambda data: data[:-1], "truncated"),
        (lambda data: data + b"\0", "1 bytes follow its end"),
        (lambda data: pickle.dumps(list(range(99))), "not a jboost checkpoint"),
        (lambda data: data[:8] + b"\x63" + data[9:], "version 99 is newer"),
        (lambda data: data[:-1] + bytes([data[-1] ^ 1]), "array fails its checksum"),
        (with_shape([10**12]), "over the limit max_bytes"),
        (with_shape([-1, -1]), "impossible shape"),
        (replacing('"dtype": "', '"dtype": "O'), "malformed"),
        (replacing('"sets.Box"', '"pathlib.Path"'), "pathlib.Path.* does not know"),
        (replacing('"kappa": null', '"kappa": {"object": [1]}'), "stands for nothing"),
        (replacing('"gamma"', '"momentum"'), "momentum.* does not know"),
        (replacing('"num_learners": 2', '"num_learners": 5'), "does not suit"),
        (lambda data: with_manifest(data, lambda _: "[" * 10**5), "malformed"),
    ],
)
def test_a_bad_file_gets_a_clear_error(spoil, message, path, original):
    path.write_bytes(spoil(original[0]))
    with pytest.raises(CheckpointError, match=rf"model\.jboost.*{message}"):
        jboost.load(path)


def test_the_size_limit_is_the_callers(path, original):
    path.write_bytes(original[0])
    with pytest.raises(CheckpointError, match="raise max_bytes"):
        jboost.load(path, max_bytes=len(original[0]) - 1)
    assert_identical(jboost.load(path, max_bytes=len(original[0])), original[1])


def test_a_setting_added_by_a_later_release_takes_its_default(path, original):
    def drop_kappa(text):
        manifest = json.loads(text)
        del manifest["content"]["model"]["fields"]["kappa"]
        return json.dumps(manifest)

    path.write_bytes(with_manifest(original[0], drop_kappa))
    assert_identical(jboost.load(path), original[1])


POSITIONS = st.floats(0, 1) | st.floats(0, 0.03)  # the second favours the preamble
SPLICES = st.tuples(POSITIONS, st.sampled_from([0, 1, 2, 8, 64, 10**6]), st.binary(max_size=8))


@settings(max_examples=300)
@given(splices=st.lists(SPLICES, max_size=3), flips=st.lists(POSITIONS, max_size=2))
def test_a_damaged_copy_gives_a_clear_error_or_the_right_model(splices, flips, original):
    data, expected, path = original
    damaged = bytearray(data)
    for position in flips:
        index, bit = divmod(int(position * (8 * len(data) - 1)), 8)
        damaged[index] ^= 1 << bit
    for position, removed, inserted in splices:
        start = int(position * len(damaged))
        damaged[start : start + removed] = inserted
    path.write_bytes(damaged)
    if damaged == data:
        assert_identical(jboost.load(path), expected)
    else:
        with pytest.raises(CheckpointError, match=r"damaged|truncated|newer|not a jboost"):
            jboost.load(path)
