"""A grid's finished pieces on disk, and the last chunks of those that are under way.

Every file is written atomically and has a name that its content decides, so a kill at any moment
loses no finished work, and several processes may share the folder.
"""

import contextlib
import functools
import os
import shutil
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jboost._core.types import PyTree
from jboost.checkpoint import CheckpointError, read_tree, write_tree
from jboost.simulate._describe import differences, digest
from jboost.simulate._tally import Tally

_UNDER_WAY, _STATE = "under-way", "state.jboost"
_SAVING_SHARE, _SHORTEST_WAIT, _LONGEST_WAIT = 0.05, 0.1, 60.0  # the waits are in seconds


class Folder:
    """Refuses a call whose facts differ from those of any call that has written here."""

    def __init__(self, path: Any, facts: dict[str, Any]) -> None:
        self.path, self._facts = Path(path), facts
        if self.path.exists() and not self.path.is_dir():
            raise NotADirectoryError(f"folder must name a folder, but {str(path)!r} is a file")
        for file in sorted(self.path.glob("call-*.jboost")):
            found = list(differences(read_tree(file), facts, ("algorithms", "code")))
            if found:
                raise ValueError(
                    f"the folder {str(path)!r} holds another grid: {'; '.join(found[:5])}. Only "
                    "seeds and settings may be added to it: make the same call, or use a new folder"
                )
        self.path.mkdir(parents=True, exist_ok=True)

    @functools.cached_property
    def claimed(self) -> Path:
        """The path, once the facts are there. A call that saves no result leaves none."""
        file = self.path / f"call-{digest(self._facts)}.jboost"
        if not file.exists():
            write_tree(file, self._facts)
        return self.path


class Shelf:
    """One job's files. A run is known by its name, wherever it lies in the grid of a call."""

    def __init__(self, folder: Folder, job: str, names: list[str], tally: Tally) -> None:
        self.folder, self.job, self.names, self.tally = folder, job, names, tally
        self.call = digest(names)

    def restore(self) -> np.ndarray:
        """Reads the finished runs. Returns which of them a call with other runs had finished.

        The remaining ones are cut into pieces, which are thus the same after any interruption.
        """
        runs = {name: run for run, name in enumerate(self.names)}
        is_inherited = np.zeros(len(runs), bool)
        for file in sorted(self.folder.path.glob(f"piece-{self.job}-*.jboost")):
            if (piece := _read(file)) is None:
                continue
            found = np.array([runs.get(name, -1) for name in piece["runs"]])
            is_new = (found >= 0) & ~self.tally.finished[found]
            arrays = [*self.tally.by_row(), *self.tally.summaries()]
            for whole, part in zip(arrays, piece["arrays"], strict=True):
                whole[found[is_new]] = part[is_new]
            self.tally.finished[found[is_new]] = True
            is_inherited[found[is_new]] = piece["call"] != self.call
            shutil.rmtree(self.folder.path / _UNDER_WAY / file.stem, ignore_errors=True)
        return is_inherited


class Draft:
    """A piece under way. Its rows are written once, in chunks, and its state is replaced."""

    def __init__(self, shelf: Shelf, runs: np.ndarray, num_rounds: int) -> None:
        self._shelf, self._runs, self._num_rounds = shelf, runs, num_rounds
        self._names = [shelf.names[run] for run in runs]
        self._stem = f"piece-{shelf.job}-{digest(self._names)}"
        self._path = shelf.folder.path / _UNDER_WAY / self._stem
        self._ends = [0]  # of the chunks on disk
        self._began, self._due = 0.0, 0.0

    def resume(self, fresh: PyTree) -> tuple[int, PyTree]:
        """Puts what was saved in the tally. Returns the rows done, and the progress after them."""
        self._began = time.monotonic()
        self._due = self._began + _wait(0, 0)
        tally, runs, saved = self._shelf.tally, self._runs, _read(self._path / _STATE)
        leaves, structure = jax.tree.flatten(fresh)
        # Other devices or another number of cores may have given it other shapes.
        if saved is None or list(map(np.shape, saved["progress"])) != [x.shape for x in leaves]:
            return 0, fresh
        for first, stop in zip(saved["ends"], saved["ends"][1:], strict=False):
            if not tally.by_row():
                break
            if (chunk := _read(self._path / f"rows-{first}-{stop}.jboost")) is None:
                return 0, fresh
            for whole, part in zip(tally.by_row(), chunk, strict=True):
                whole[runs, first:stop] = part
        for whole, part in zip(tally.summaries(), saved["summaries"], strict=True):
            whole[runs] = part
        self._ends = saved["ends"]
        return self._ends[-1], jax.tree.unflatten(structure, saved["progress"])

    def note(self, done: int, progress: PyTree) -> None:
        """Saves the piece if it is finished, and else its last chunk if that is due."""
        if done == self._num_rounds:
            self._unless_finished_elsewhere(self._save_piece)
        elif (before := time.monotonic()) >= self._due:
            self._unless_finished_elsewhere(lambda: self._save_chunk(done, progress))
            now = time.monotonic()
            self._due = now + _wait(now - before, now - self._began)

    def _save_chunk(self, done: int, progress: PyTree) -> None:
        tally, runs, first = self._shelf.tally, self._runs, self._ends[-1]
        if rows := [whole[runs, first:done] for whole in tally.by_row()]:
            write_tree(self._path / f"rows-{first}-{done}.jboost", rows)
        self._ends = [*self._ends, done]
        saved = {
            "ends": self._ends,
            "summaries": [whole[runs] for whole in tally.summaries()],
            "progress": list(map(np.array, jax.tree.leaves(progress))),
        }
        write_tree(self._path / _STATE, saved)

    def _save_piece(self) -> None:
        """It is written among the chunks, so that what a kill leaves is removed with them."""
        shelf, written = self._shelf, self._path / "piece.jboost"
        arrays = [whole[self._runs] for whole in (*shelf.tally.by_row(), *shelf.tally.summaries())]
        write_tree(written, {"runs": self._names, "call": shelf.call, "arrays": arrays})
        os.replace(written, shelf.folder.path / f"{self._stem}.jboost")
        shutil.rmtree(self._path, ignore_errors=True)

    def _unless_finished_elsewhere(self, save: Callable[[], None]) -> None:
        """Another process that finishes the same piece removes its chunks."""
        finished = self._shelf.folder.claimed / f"{self._stem}.jboost"
        try:
            self._path.mkdir(parents=True, exist_ok=True)
            save()
        except FileNotFoundError:
            if not finished.exists():
                raise


def _wait(saving: float, age: float) -> float:
    """The time until the next chunk. Saving takes a small share of it, and a kill loses one."""
    return max(saving / _SAVING_SHARE, min(age * _SAVING_SHARE, _LONGEST_WAIT), _SHORTEST_WAIT)


def _read(file: Path) -> Any:
    """What a file holds, or `None` if its work has to be done again."""
    try:
        with contextlib.suppress(FileNotFoundError):
            return read_tree(file)
    except CheckpointError as error:
        warnings.warn(f"{error}. Its runs are played again", RuntimeWarning, stacklevel=2)
    return None
