"""Feeds `load` edited copies of the fixtures for a while, and keeps those that it mishandles.

Whatever the file, `load` must return a model or raise `CheckpointError`, quickly and in little
memory. The copies have valid checksums, so they reach the code behind them. Make a test in
test_checkpoint_limits.py of whatever this finds. It needs Linux, and is not part of CI.
"""

import argparse
import collections
import copy
import hashlib
import json
import lzma
import random
import resource
import signal
import struct
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np

import jboost
from jboost._core.stored import CLASSES
from tests.fixtures.make import PARTS

MOST_SECONDS = 3  # of CPU time
SPARE_BYTES = 2**24  # for tracing, beside a few copies of the file
NUMBERS = (-1, 0, 1, 2, 31, 64, 5000, 10**6, 10**8, 2**31, 2**63, 10**30, 0.5, 1e308, True)
ODD_NODES = (
    *(None, "", "x" * 1000, [], {}, [[]] * 300, ["x" * 3000, *[""] * 3000]),
    *({"tuple": []}, {"tuple": [10**8]}, {"dict": []}, {"float": "nan"}, {"bytes": "00"}),
    *({"handed": "function"}, {"own_class": "EmptyState", "fields": {}}, {"object": [1]}),
)
SHAPES = ([], [0], [1], [3, 3], [10**8, 0], [0, 10**8], [10**5, 0], [1] * 64)
DTYPES = ("bool", "uint8", "int32", "int64", "float16", "float32", "float64", "complex64")


class TooSlow(BaseException):
    """Not an `Exception`, which `load` would report as a malformed file."""


def parse(data):
    """The version, the content, and each array's type, shape and bytes."""
    version, length = struct.unpack_from("<IQ", data, 8)
    manifest, start, arrays = json.loads(data[52 : 52 + length]), 52 + length, []
    for entry in manifest["arrays"]:
        end = start + int(np.prod(entry["shape"])) * np.dtype(entry["dtype"]).itemsize
        arrays.append((entry["dtype"], entry["shape"], data[start:end]))
        start = end
    return version, manifest["content"], arrays


def assemble(version, content, arrays):
    entries = [
        {"dtype": dtype, "shape": shape, "sha256": hashlib.sha256(block).hexdigest()}
        for dtype, shape, block in arrays
    ]
    text = json.dumps({"content": content, "arrays": entries}).encode()
    preamble = b"\x89JBOOST\n" + struct.pack("<IQ", version, len(text))
    return b"".join([preamble, hashlib.sha256(text).digest(), text, *(a[2] for a in arrays)])


def places(node):
    """Each container in a tree, with each of its keys."""
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def edit_content(content, rng):
    everywhere = list(places(content))
    settings = [
        (node, key) for node, key in everywhere if type(node[key]) is int and key != "array"
    ]
    if settings and rng.random() < 0.5:  # sizes are where a small file can ask for much
        node, key = rng.choice(settings)
        node[key] = rng.choice(NUMBERS)
        return
    (node, key), (other, other_key) = rng.choices(everywhere, k=2)
    if key == "class":
        node[key] = rng.choice(sorted(CLASSES))
    elif rng.random() < 0.15 and node is not content:
        del node[key]
    else:
        node[key] = copy.deepcopy(rng.choice([other[other_key], *rng.choices(ODD_NODES + NUMBERS)]))


def edit_array(arrays, rng):
    index = rng.randrange(len(arrays))
    dtype, shape, _ = arrays[index]
    dtype, shape = rng.choice([dtype, rng.choice(DTYPES)]), rng.choice([shape, rng.choice(SHAPES)])
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    arrays[index] = dtype, shape, rng.choice([bytes(size), b"\x7f" * size, rng.randbytes(size)])


def sound_files(path):
    """Each fixture as it is, and as this release saves it."""
    for fixture in sorted(Path(__file__).parents[1].glob("fixtures/*/*.jboost*")):
        data, name = fixture.read_bytes(), fixture.name.partition(".")[0]
        path.write_bytes(lzma.decompress(data) if fixture.suffix == ".xz" else data)
        if path.stat().st_size < 2**21:
            yield name, parse(path.read_bytes())
            loaded = jboost.load(path, **PARTS.get(name, {}))
            jboost.save(path, *(loaded if isinstance(loaded, tuple) else [loaded]))
            yield name, parse(path.read_bytes())


def outcome(path, parts):
    """Is "loaded" or "refused", or else says what went wrong."""
    size = path.stat().st_size
    tracemalloc.start()
    signal.setitimer(signal.ITIMER_PROF, MOST_SECONDS)
    try:
        jboost.load(path, max_bytes=2 * size, **parts)
        verdict = "loaded"
    except jboost.CheckpointError as error:
        verdict = "out of memory" if isinstance(error.__cause__, MemoryError) else "refused"
    except (Exception, TooSlow) as error:
        verdict = type(error).__name__
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return "too much memory" if peak > 16 * size + SPARE_BYTES else verdict


def give_up(*_):
    raise TooSlow


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=120)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    path = Path(tempfile.mkdtemp(prefix="jboost-fuzz-")) / "latest.jboost"
    print(f"Findings go to {path.parent}. After a crash, see {path.name} there.", flush=True)
    files, rng, counts = list(sound_files(path)), random.Random(options.seed), collections.Counter()

    warnings.simplefilter("ignore")
    signal.signal(signal.SIGPROF, give_up)
    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (in_use + 2**31,) * 2)  # spares the rest of the machine
    deadline = time.monotonic() + options.seconds
    while time.monotonic() < deadline:
        name, (version, content, arrays) = rng.choice(files)
        content, arrays = copy.deepcopy(content), list(arrays)
        for _ in range(rng.choice([1, 1, 2, 3])):
            edit_array(arrays, rng) if rng.random() < 0.2 else edit_content(content, rng)
        path.write_bytes(assemble(version, content, arrays))
        verdict = outcome(path, PARTS.get(name, {}))
        counts[verdict] += 1
        if verdict not in ("loaded", "refused"):
            kept = path.rename(path.with_name(f"{counts.total()}-{name}.jboost"))
            print(f"{kept.name}: {verdict}", flush=True)
    print(dict(counts))
    raise SystemExit(counts.total() > counts["loaded"] + counts["refused"])


if __name__ == "__main__":
    main()
