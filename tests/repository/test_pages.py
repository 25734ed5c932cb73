"""The figures in the README and the manual are the recorded results."""

import pytest

from benchmarks._harness import pages, report

EMPTY = "Before.\n<!-- result: speed -->\n<!-- end -->\nAfter.\n"


@pytest.mark.parametrize("page", pages.every_page(), ids=lambda page: page.name)
def test_a_page_shows_the_recorded_results(page):
    text = page.read_text(encoding="utf-8")
    assert text == pages.filled(text, pages.shown(text)), "run python -m benchmarks.pages"


def test_every_recorded_result_is_shown_and_no_page_needs_an_include():
    texts = [page.read_text(encoding="utf-8") for page in pages.every_page()]
    shown = {name for text in texts for name in pages.shown(text)}
    assert {record.stem for record in pages.RESULTS.glob("*.md")} == shown - {pages.SUMMARY}
    assert pages.SUMMARY in pages.shown(texts[0])
    assert not any("--8<--" in text for text in texts)  # a git host shows it as it is


def test_recording_a_result_rewrites_it_in_the_pages(tmp_path, monkeypatch):
    page, other = tmp_path / "README.md", EMPTY.replace("speed", "size")
    page.write_text(EMPTY + other)
    monkeypatch.setattr(pages, "ROOT", tmp_path)
    monkeypatch.setattr(pages, "RESULTS", tmp_path.resolve() / "docs" / "results")
    for result in "slow", r"fast \1":
        report.publish(pages.RESULTS, "speed", result)
    report.publish(tmp_path / "elsewhere", "speed", "a trial")
    assert page.read_text() == EMPTY.replace("<!-- end", "\nfast \\1\n\n<!-- end") + other


def test_a_result_with_no_end_is_refused_and_swallows_no_text():
    unclosed = "<!-- result: size -->\nProse.\n"
    with pytest.raises(ValueError, match="missing after the result size"):
        pages.shown(unclosed + EMPTY)
    assert pages.filled(unclosed + EMPTY, ["size"]) == unclosed + EMPTY
