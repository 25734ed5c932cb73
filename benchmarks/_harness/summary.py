"""The README's table, which is made of single cells of the recorded results."""

from pathlib import Path

MEAN = "Geometric mean"
_STREAMS = "{} times the error of River's best forest, and {} times that of refitted LightGBM"
_ACCURACY = "docs/accuracy.md#on-tables-that-pip-installs"
# The task, its benchmark, the sentence, and the column, row and table of each figure in it.
ROWS = (
    *(
        (
            f"[{title} streams]({_ACCURACY})",
            "headline",
            _STREAMS,
            [("Over River", MEAN, title), ("Over LightGBM", MEAN, title)],
        )
        for title in ("Regression", "Classification")
    ),
    (
        f"[Batch regression]({_ACCURACY})",
        "headline",
        "{} times the error of LightGBM",
        [("Over LightGBM", MEAN, "Batch")],
    ),
    (
        "[Bandits whose arms have features](docs/candidates.md#regret)",
        "candidates",
        "{} times the regret of tuned Vowpal Wabbit",
        [("Over VW", MEAN)],
    ),
    (
        "[Speed of the default learner at N = 1,000](docs/speed.md#beside-c)",
        "yardstick",
        "{} times the time of a plain C loop of the cheapest tree booster",
        [("Ratio", "Learning with `AdaptiveTrees()`")],
    ),
)


def cell(results: Path, name: str, column: str, row: str = "", title: str = "") -> str:
    """The cell of a result in the first row that starts with `row`, in the table with `title`."""
    for paragraph in (results / f"{name}.md").read_text(encoding="utf-8").split("\n\n"):
        lines = [line for line in paragraph.splitlines() if line.startswith("|")]
        table = [[text.strip() for text in line.split("|")[1:-1]] for line in lines]
        if table and table[0][0].startswith(title) and column in table[0]:
            for cells in table[2:]:
                if cells[0].startswith(row):
                    return cells[table[0].index(column)]
    raise LookupError(f"the result {name} has no column {column!r} with a row {row!r}")


def summary(results: Path) -> str:
    """A row appears once its benchmark has been recorded, so they can be run in any order."""
    lines = ["| Task | Result | Benchmark |", "| --- | --- | --- |"]
    for task, name, sentence, places in ROWS:
        if (results / f"{name}.md").exists():
            figures = (cell(results, name, *place) for place in places)
            lines.append(f"| {task} | {sentence.format(*figures)} | `{name}` |")
    return "\n".join(lines)
