"""The bytes of a checkpoint: a preamble, a JSON manifest, and raw arrays."""

import contextlib
import hashlib
import json
import math
import os
import secrets
import stat
import struct
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

import jax.numpy as jnp
import numpy as np

from jboost._core.stored import VERSION
from jboost._core.types import Node

_MAGIC = b"\x89JBOOST\n"
_PREAMBLE = struct.Struct("<8sIQ32s")  # magic, version, the manifest's length and SHA-256
_RAISE_LIMIT = "raise max_bytes if you trust it"
_BYTES_PER_VALUE = 256  # of the manifest, once it is parsed and decoded
_ALLOWANCE = 2**21  # what any file may take, so that a limit of its own size admits a sound one

DTYPES = {
    name: np.dtype(getattr(jnp, name))
    for name in (
        *("bool", "bfloat16", "float16", "float32", "float64", "complex64", "complex128"),
        *("int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64"),
    )
}


class CheckpointError(ValueError):
    """A file cannot be loaded. The message says why."""


def write(path: str | os.PathLike[str], content: Node, arrays: list[np.ndarray]) -> None:
    blocks = [_raw(array) for array in arrays]
    entries = [
        {"dtype": array.dtype.name, "shape": array.shape, "sha256": _digest(block).hex()}
        for array, block in zip(arrays, blocks, strict=True)
    ]
    manifest = json.dumps({"content": content, "arrays": entries}, allow_nan=False).encode()
    preamble = _PREAMBLE.pack(_MAGIC, VERSION, len(manifest), _digest(manifest))
    # Writing through a link keeps the link.
    _replace(Path(os.path.realpath(path)), [preamble, manifest, *blocks])


def read(path: str | os.PathLike[str], max_bytes: int) -> tuple[Node, int]:
    """Returns the content, with each array in place of its index, and the format version.

    It checks every size before allocating it, and every byte before using it.
    """
    if not stat.S_ISREG(os.stat(path).st_mode):
        raise CheckpointError("it is not a regular file")
    with open(path, "rb") as file:
        version, length, digest = _read_preamble(file)
        actual = os.fstat(file.fileno()).st_size
        _check_size(_PREAMBLE.size + length, actual, max_bytes)
        text = file.read(length)
        if _digest(text) != digest:
            raise CheckpointError("it is damaged: the manifest fails its checksum")

        parsed = _BYTES_PER_VALUE * sum(map(text.count, b"[{,"))
        if parsed > max(max_bytes, _ALLOWANCE):
            raise too_large(f"its manifest unpacks to about {parsed:,} bytes", max_bytes)

        manifest = json.loads(text)
        declared = file.tell() + sum(map(_declared_bytes, manifest["arrays"]))
        _check_size(declared, actual, max_bytes)
        if actual > declared:
            raise CheckpointError(f"it is damaged: {actual - declared:,} bytes follow its end")
        # An empty array of a billion rows takes no bytes, until something loops over its rows.
        cells = (math.prod(filter(None, entry["shape"])) for entry in manifest["arrays"])
        if sum(cells) > 64 * actual + _ALLOWANCE:
            raise CheckpointError("it is malformed: an empty array has an impossible shape")
        arrays = [_read_array(file, entry) for entry in manifest["arrays"]]
        return with_arrays(manifest["content"], dict(enumerate(arrays))), version


def with_arrays(node: Node, unused: dict[int, np.ndarray]) -> Node:
    """An array may be named once only, or a small file could fill the memory."""
    if isinstance(node, list):
        return [with_arrays(item, unused) for item in node]
    if not isinstance(node, dict):
        return node
    if type(node.get("array")) is int and "as" in node:
        return node | {"array": unused.pop(node["array"])}
    return {key: with_arrays(value, unused) for key, value in node.items()}


def _read_preamble(file: BinaryIO) -> tuple[int, int, bytes]:
    start = file.read(_PREAMBLE.size)
    if not _MAGIC.startswith(start[: len(_MAGIC)]):
        raise CheckpointError("it is not a jboost checkpoint")
    if len(start) < _PREAMBLE.size:
        raise CheckpointError(f"it is truncated: it has only {len(start)} bytes")
    _, version, length, digest = _PREAMBLE.unpack(start)
    check_version(version)
    return version, length, digest


def check_version(version: int) -> None:
    if version > VERSION:
        raise CheckpointError(
            f"its format version {version} is newer than this release's {VERSION}: upgrade jboost"
        )
    if version < 1:
        raise CheckpointError("it is damaged: there is no format version 0")


def too_large(finding: str, max_bytes: float, remedy: str = _RAISE_LIMIT) -> CheckpointError:
    return CheckpointError(f"{finding}, over the limit max_bytes={max_bytes:,}: {remedy}")


def _check_size(declared: int, actual: int, max_bytes: int) -> None:
    if declared > max_bytes:
        remedy = _RAISE_LIMIT if declared <= actual else "it is damaged"
        raise too_large(f"it declares {declared:,} bytes", max_bytes, remedy)
    if declared > actual:
        raise CheckpointError(f"it is truncated: it has {actual:,} bytes of at least {declared:,}")


def _declared_bytes(entry: Node) -> int:
    if len(entry["shape"]) > 64 or not all(type(n) is int and n >= 0 for n in entry["shape"]):
        raise CheckpointError("it is malformed: an array has an impossible shape")
    return math.prod(entry["shape"]) * DTYPES[entry["dtype"]].itemsize


def _read_array(file: BinaryIO, entry: Node) -> np.ndarray:
    block = np.zeros(_declared_bytes(entry), np.uint8)
    file.readinto(block.data)  # type: ignore[attr-defined]
    if _digest(block.data).hex() != entry["sha256"]:
        raise CheckpointError("it is damaged: an array fails its checksum")
    return _little_endian(block.view(DTYPES[entry["dtype"]])).reshape(entry["shape"])


def _raw(array: np.ndarray) -> memoryview:
    native = np.ascontiguousarray(array, DTYPES[array.dtype.name])
    return _little_endian(native).reshape(-1).view(np.uint8).data


def _little_endian(array: np.ndarray) -> np.ndarray:
    """Converts between the machine's byte order and the file's, either way."""
    return array if np.little_endian else array.byteswap()


def _digest(block: bytes | memoryview) -> bytes:
    return hashlib.sha256(block).digest()


def _replace(path: Path, blocks: Iterable[bytes | memoryview]) -> None:
    """Writes beside `path` and renames, so that `path` is always the old file or the new one."""
    if path.exists() and not path.is_file():
        raise ValueError(f"path must name a regular file, got {str(path)!r}")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"the folder of path does not exist: {str(path.parent)!r}")
    draft = path.with_name(f".{path.name[:40]}.{secrets.token_hex(6)}.tmp")
    try:
        with open(draft, "xb") as file:
            with contextlib.suppress(OSError):
                _inherit(draft, path.stat())
            for block in blocks:
                file.write(block)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
    with contextlib.suppress(OSError):  # not every system can sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _inherit(draft: Path, old: os.stat_result) -> None:
    """Keeps the old file's mode, and its group and owner as far as this process may."""
    for owner, group in ((-1, old.st_gid), (old.st_uid, -1)) if hasattr(os, "chown") else ():
        with contextlib.suppress(OSError):
            os.chown(draft, owner, group)
    draft.chmod(stat.S_IMODE(old.st_mode))  # last, since a new owner clears some bits
