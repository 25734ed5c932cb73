"""Plays Vowpal Wabbit's contextual bandit on a table of costs, through its own C++ driver."""

from pathlib import Path

import numpy as np


def write_rows(path: Path, contexts: np.ndarray, labels: list[str]) -> None:
    """Standardised features, as Vowpal Wabbit's recorded scores had."""
    spreads = contexts.std(axis=0)
    scores = (contexts - contexts.mean(axis=0)) / np.where(spreads > 0, spreads, 1)
    with open(path, "w", encoding="ascii") as file:
        for label, row in zip(labels, scores, strict=True):
            features = " ".join(f"f{index}:{value:.6g}" for index, value in enumerate(row))
            file.write(f"{label} | {features}\n")


def play(rows: Path, num_arms: int, flags: str, *more: str) -> None:
    import vowpalwabbit

    if "--epsilon" not in flags:
        flags += " --cb_explore_adf"
    arguments = ["--quiet", "--cbify", str(num_arms), *flags.split(), "-d", str(rows), *more]
    workspace = vowpalwabbit.Workspace(arg_list=arguments)
    workspace.run_parser()
    workspace.finish()


def arms(rows: Path, num_arms: int, flags: str) -> np.ndarray:
    """The arm played in each row, from 0."""
    output = rows.with_suffix(".arms")
    play(rows, num_arms, flags, "-p", str(output))
    return np.loadtxt(output, dtype=int) - 1
