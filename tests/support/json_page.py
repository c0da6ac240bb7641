"""Holds a command's `--json` document against docs/json.md."""

import re
from collections import defaultdict

from tests.support.paths import ROOT

PAGE = (ROOT / "docs" / "json.md").read_text("utf-8")
SECTIONS = dict(re.findall(r"^## (\S+)\n(.*?)(?=^## |\Z)", PAGE, re.DOTALL | re.MULTILINE))
TYPES = {
    "boolean": {bool},
    "integer": {int},
    "number": {int, float},
    "string": {str},
    "list": {list},
    "object": {dict},
    "null": {type(None)},
}
# The page gives the insides of these in words, or by a link.
NOT_LISTED = re.compile(
    r"\.(point|sources|agents|timing|outages|traffic|learnt_generation|radio|refused|fates)$"
    r"|left_out\[\]\.details$"
)


def specified(command):
    rows = re.findall(r"^\| (`.+?`) \| (.+?) \|", SECTIONS[command], re.MULTILINE)
    return {
        key: set().union(*(TYPES[name] for name in types.split(" or ")))
        for keys, types in rows
        for key in re.findall(r"`(.+?)`", keys)
    }


def keys_of(value, path, known):
    """Every key within `value`, written as on the page, with its value's type."""
    if isinstance(value, list):
        for item in value:
            yield from keys_of(item, f"{path}[]", known)
    elif isinstance(value, dict):
        for name, item in value.items():
            key = f"{path}.*" if f"{path}.*" in known else f"{path}.{name}".lstrip(".")
            yield key, type(item)
            if not NOT_LISTED.search(key):
                yield from keys_of(item, key, known)


def assert_specified(command, *documents):
    """Between them, the documents must show every key."""
    known, found = specified(command), defaultdict(set)
    for document in documents:
        assert document["format"] == 1
        for key, kind in keys_of(document, "", known):
            found[key].add(kind)
    assert sorted(found) == sorted(known)
    assert {key: kinds for key, kinds in found.items() if not kinds <= known[key]} == {}
