"""docs/troubleshooting.md explains exactly the codes that the source can give."""

import ast
import re

from helpers import ROOT


def finding_calls():
    """Yield each call `Finding(...)` in the package, with its place."""
    for path in sorted((ROOT / "bayesgame_ros").rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Finding":
                yield node, f"{path}:{node.lineno}"


def codes_in_source():
    codes = set()
    for call, place in finding_calls():
        by_keyword = [keyword.value for keyword in call.keywords if keyword.arg == "code"]
        code = (call.args or by_keyword)[0]
        assert isinstance(code, ast.Constant), f"{place}: write the code as a string literal"
        assert re.fullmatch(r"[a-z]+(_[a-z]+)*", code.value), f"{place}: write it in snake_case"
        codes.add(code.value)
    return codes


def test_the_page_lists_every_code_once_and_in_order():
    page = (ROOT / "docs/troubleshooting.md").read_text(encoding="utf-8")
    listed = re.findall(r"^### `(\w+)`$", page, re.MULTILINE)
    assert set(listed) == codes_in_source()
    assert listed == sorted(set(listed))
