"""The rules on imports and private names hold, and the checkers catch a breach of each."""

import ast
import collections
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
IMPORT_LINTER = "-c", "from importlinter.cli import lint_imports; raise SystemExit(lint_imports())"
RUFF = "-m", "ruff", "check", "jboost"


@pytest.mark.parametrize(
    ("checker", "module", "line", "complaint"),
    [
        (IMPORT_LINTER, "sets/_box.py", "import jboost.losses", "point downwards BROKEN"),
        (IMPORT_LINTER, "online.py", "import jboost.sets._box", "own package BROKEN"),
        (IMPORT_LINTER, "demo.py", "import jboost._estimators", "estimators share BROKEN"),
        (IMPORT_LINTER, "sets/_base.py", "import jboost.sets._box", "in a circle BROKEN"),
        (RUFF, "online.py", "print(OnlineBooster._init)", "SLF001"),
    ],
)
def test_a_breach_is_caught(checker, module, line, complaint, tmp_path):
    shutil.copytree(ROOT / "jboost", tmp_path / "jboost", ignore=shutil.ignore_patterns("*.pyc"))
    shutil.copy(ROOT / "pyproject.toml", tmp_path)

    def check():
        command = [sys.executable, *checker]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, encoding="utf-8")

    before = check()
    assert complaint not in before.stdout, before.stdout
    with open(tmp_path / "jboost" / module, "a", encoding="utf-8") as file:
        file.write(f"{line}\n")
    after = check()
    assert after.returncode and complaint in after.stdout


def nodes(kind):
    for path in sorted(ROOT.glob("jboost/**/*.py")):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, kind):
                yield path.relative_to(ROOT), node


def test_no_private_name_is_imported_from_another_package():
    """import-linter sees modules only, so it would pass `from jboost.online import _helper`."""
    found = [
        f"{path}: {node.module}.{alias.name}"
        for path, node in nodes(ast.ImportFrom)
        for alias in node.names
        if alias.name.startswith("_")
        and not alias.name.endswith("__")
        and not node.level
        and node.module != "jboost"
        and tuple(node.module.split(".")[:2]) != path.parts[:2]
    ]
    assert not found


def test_no_two_classes_share_a_name():
    counts = collections.Counter(node.name for _, node in nodes(ast.ClassDef))
    released = {"MLP", "Ridge", "OnlineClassifier", "OnlineRegressor"}  # each in two public modules
    assert {name for name, count in counts.items() if count > 1} == released
