"""The reference of study keys, made from the schema that checks them."""

import ast
import inspect
import itertools
import json
from collections.abc import Iterator, Mapping
from typing import Any

from gridhedge.network.common.schema import Table
from gridhedge.network.study.schema import StudyFile

Schema = Mapping[str, Any]
LIMITS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
TYPES = {"number": "number", "integer": "integer", "string": "text", "boolean": "true or false"}
OPENING = """# Study keys

`gridhedge keys` prints this page from the schema that checks a study. A key with a blank default
may be left out. [Studies](studies.md) explains how the tables work together.
"""


def key_reference() -> str:
    schema = StudyFile.model_json_schema()
    sections = _sections("At the top", schema, schema["$defs"], "")
    return "\n".join([OPENING, *sections])


def _sections(title: str, table: Schema, known: Schema, path: str) -> Iterator[str]:
    rows, inner, meanings = [], [], _meanings(table["title"])
    for key, own in table["properties"].items():
        if names := list(dict.fromkeys(_tables_in(own))):
            shapes = {"array": f"[[{path}{key}]]", "object": f"[{path}{key}.NAME]"}
            is_list = any(each.get("type") == "array" for each in own.get("anyOf", ()))
            name = shapes.get("array" if is_list else own.get("type"), f"[{path}{key}]")
            inner += [(name, key, known[each]) for each in names]
        if "const" not in own and (
            not names
            or any("type" in each and each["type"] == "number" for each in own.get("anyOf", ()))
        ):
            needed = key in table.get("required", ())
            default = "needed" if needed else _default(own.get("default"))
            meaning = " ".join((meanings.get(key) or own["description"]).split())
            rows.append(f"| `{key}` | {_takes(own)} | {default} | {meaning} |\n")
    yield f"## {title}\n\n| Key | Takes | Default | Meaning |\n|---|---|---|---|\n{''.join(rows)}"
    for name, key, own in inner:
        kind = own["properties"].get("kind", {}).get("const")
        title = f"`{name}`" + f' with `kind = "{kind}"`' * bool(kind)
        yield from _sections(title, own, known, f"{path}{key}.")


def _meanings(name: str) -> dict[str, str]:
    """The docstring after each key of a table, or of those that it extends."""
    kinds: list[type] = [Table]
    for kind in kinds:
        kinds += kind.__subclasses__()
    found = {}
    for base in reversed(next(kind for kind in kinds if kind.__name__ == name).__mro__):
        if issubclass(base, Table):
            own = ast.parse(inspect.getsource(base)).body[0]
            assert isinstance(own, ast.ClassDef)
            for key, text in itertools.pairwise(own.body):
                if isinstance(key, ast.AnnAssign) and isinstance(text, ast.Expr):
                    found[ast.unparse(key.target)] = ast.literal_eval(text.value)
    return found


def _tables_in(own: Any) -> Iterator[str]:
    if isinstance(own, dict):
        if "$ref" in own:
            yield own["$ref"].rpartition("/")[2]
        for value in own.values():
            yield from _tables_in(value)
    elif isinstance(own, list):
        for value in own:
            yield from _tables_in(value)


def _default(value: Any) -> str:
    return "" if value is None else f"`{json.dumps(value)}`"


def _takes(own: Schema) -> str:
    if "anyOf" in own:
        return "; or ".join(_takes(each) for each in own["anyOf"] if each.get("type") != "null")
    if "$ref" in own:
        return "tables"
    if "enum" in own or "const" in own:
        return ", ".join(map(_default, own.get("enum") or [own["const"]]))
    if own["type"] == "array":
        return f"list of {_takes(own['items'])}"
    if own["type"] == "object":
        return f"table of {_takes(own['additionalProperties'])}"
    limits = (f" {sign} {own[key]:g}" for key, sign in LIMITS.items() if key in own)
    return str(own.get("format") or TYPES[own["type"]]) + ",".join(limits)
