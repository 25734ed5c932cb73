"""Copies the recorded results in docs/results into the pages that show them.

A page shows `docs/results/NAME.md` between the lines `<!-- result: NAME -->` and `<!-- end -->`.
The text stands in the page itself, so that it reads the same on a git host and in MkDocs.
"""

import argparse
import re
from collections.abc import Collection
from pathlib import Path

from benchmarks._harness.summary import summary

ROOT = Path(__file__).resolve().parents[2]
RESULTS = ROOT / "docs" / "results"
SUMMARY = "summary"  # has no file of its own, but is made from the other results
_OPENING = re.compile(r"^<!-- result: (\S+) -->$", re.MULTILINE)
_BLOCK = re.compile(rf"{_OPENING.pattern}\n(?:(?!<!-- result: ).*\n)*?<!-- end -->$", re.MULTILINE)


def every_page() -> list[Path]:
    return [ROOT / "README.md", *sorted(RESULTS.parent.glob("*.md"))]


def shown(text: str) -> list[str]:
    """The names of the results that a page shows."""
    names = _OPENING.findall(text)
    if unclosed := set(names) - set(_BLOCK.findall(text)):
        raise ValueError(f"the line <!-- end --> is missing after the result {min(unclosed)}")
    return names


def filled(text: str, names: Collection[str]) -> str:
    """A page with these results as they are recorded now."""

    def block(match: re.Match[str]) -> str:
        if match[1] not in names:
            return match[0]
        record = RESULTS / f"{match[1]}.md"
        result = summary(RESULTS) if match[1] == SUMMARY else record.read_text("utf-8").strip()
        return f"<!-- result: {match[1]} -->\n\n{result}\n\n<!-- end -->"

    return _BLOCK.sub(block, text)


def refresh(pages: Collection[Path], only: str | None = None) -> None:
    """Rewrites one result, or all of them, wherever these pages show it."""
    for page in pages:
        old = page.read_text(encoding="utf-8")
        new = filled(old, shown(old) if only is None else [only, SUMMARY])
        if new != old:
            page.write_text(new, encoding="utf-8")
            print(f"Updated {page.name}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", type=Path, nargs="*", help="the pages; all of them by default")
    refresh(parser.parse_args().pages or every_page())


if __name__ == "__main__":
    main()
