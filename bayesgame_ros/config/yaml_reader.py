"""Reads YAML as people write it, within limits."""

import json
import re
from pathlib import Path
from typing import Any, ClassVar

import yaml

from bayesgame_ros.errors import InputError
from bayesgame_ros.support.text import LEGACY, detect_encoding

MAX_BYTES = 2_000_000
MAX_NESTING = 16
MAX_ITEMS = 400_000

_Base: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


class _Loader(_Base):
    """YAML 1.2's scalars, in which 1e-3 is a number and `no` a word; repeated keys are refused."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key.value, str):
                if key.value in seen:
                    problem = f"the key '{key.value}' appears twice; keep one"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


for _tag, _pattern in {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9][0-9]{0,17})",
    "float": r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[-+]?\.inf|\.nan",
    "merge": r"<<",
}.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"(?:{_pattern})$"), None)


def read_yaml(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"it is larger than {MAX_BYTES:,} bytes, the limit for a game file")
    encoding = detect_encoding(raw)
    document = parse_yaml(raw.decode(encoding, errors="replace").rstrip("\x1a\0"))
    if encoding == LEGACY:  # Harmless in comments, but a name would be guesswork.
        values = json.dumps(document, ensure_ascii=False, default=str, skipkeys=True)
        if word := re.search(r'[^"]*[^\x00-\x7f][^"]*', values):
            raise InputError(f"'{word[0]}' is in an unknown code page; save the file as UTF-8")
    return document


def parse_yaml(text: str) -> Any:
    try:
        _check_size(text)
        documents = [each for each in yaml.load_all(text, _Loader) if each is not None]
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        tabbed = "\t" in "".join(text.splitlines()[line : line + 1])
        cure = "; indent with spaces, not tabs" if tabbed else ""
        raise InputError(f"line {line + 1} is not valid YAML: {error.problem}{cure}") from None
    except (yaml.YAMLError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"it is not YAML text: {str(error).splitlines()[0]}") from None
    if len(documents) > 1:
        raise InputError("it holds several YAML documents; keep one")
    return documents[0] if documents else None


def _check_size(text: str) -> None:
    """Count nesting and items, with aliases expanded, before anything is built."""
    items = 0
    opened: list[tuple[str | None, int]] = []
    sizes: dict[str | None, int] = {}
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, items))
            sizes[event.anchor] = MAX_ITEMS  # An alias of it from within would never end.
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = items - before
        items += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if len(opened) > MAX_NESTING:
            raise InputError(f"it nests deeper than {MAX_NESTING} levels, the limit")
        if items > MAX_ITEMS:
            raise InputError(f"it expands to more than {MAX_ITEMS:,} items, the limit")
