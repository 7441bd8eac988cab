"""The one place where users' text files are decoded and parsed."""

import codecs
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from ruamel.yaml import YAML
from ruamel.yaml.constructor import SafeConstructor
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode

from tasks.errors import InputError, suggest

Schema = TypeVar("Schema", bound=BaseModel)

# Far past any file that a person types, and short of what would stall the parser.
MOST_BYTES = 1_000_000
MOST_NODES = 1_000_000
MOST_DEPTH = 40

_VERSIONS = ("1.1", "1.2")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors and web pages put in place of a space or a minus, or leave unseen.
LOOKALIKES = {0xA0: " ", 0x202F: " ", 0x2212: "-", 0x200B: None, 0xFEFF: None, 0x1A: None}


class Unquoted(str):
    """Text that was typed without quotes, and so may be arithmetic."""


def read_text(path: Path, most: int = MOST_BYTES, otherwise: str | None = None) -> str:
    """`otherwise` is the encoding to try if the file is not Unicode."""
    try:
        with open(path, "rb") as file:
            raw = file.read(most + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None
    if len(raw) > most:
        raise InputError(f"{path}: is larger than {most:,} bytes; keep big arrays in a .npy")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:  # UTF-16 without its mark
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if not otherwise:
            line = raw.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{path}: line {line} is not UTF-8 text; save the file as UTF-8"
            ) from None
        text = raw.decode(otherwise)
    return re.sub(r"\r+\n|\r", "\n", text)


class _Constructor(SafeConstructor):
    def construct_object(self, node: Node, deep: bool = False) -> Any:
        try:
            return super().construct_object(node, deep)
        except (LookupError, ValueError, TypeError, AttributeError) as error:
            if isinstance(error, InputError) or not isinstance(node, ScalarNode):
                raise
            raise InputError(
                f"line {node.start_mark.line + 1}: not valid YAML ({node.value[:40]!r} is not a "
                f"{str(node.tag).rpartition(':')[2]}); correct it, or remove its tag"
            ) from None

    def text(self, node: ScalarNode) -> str:
        own = self.construct_yaml_str(node)
        return Unquoted(own) if not node.style and re.search(r"\d", own) else own

    def whole_number(self, node: ScalarNode) -> Any:
        # 097 is an account's name, or what is left of 4,097 in a list: never the number 97.
        return node.value if re.match(r"[+-]?0\d", node.value) else self.construct_yaml_int(node)


_Constructor.add_constructor("tag:yaml.org,2002:str", _Constructor.text)
_Constructor.add_constructor("tag:yaml.org,2002:int", _Constructor.whole_number)
_Constructor.add_constructor("tag:yaml.org,2002:timestamp", SafeConstructor.construct_yaml_str)


def _measure(node: Node, sizes: dict[int, int], depth: int) -> int:
    """Count nodes as aliases would expand them, without expanding; and refuse repeated keys."""
    if depth > MOST_DEPTH:
        raise InputError(f"is nested over {MOST_DEPTH} deep, or an alias holds itself; flatten it")
    if id(node) not in sizes and not isinstance(node, ScalarNode):
        children, lines = node.value, dict[str, int]()
        if isinstance(node, MappingNode):
            children = [part for pair in node.value for part in pair]
            for key, _ in node.value:
                line = key.start_mark.line + 1
                if not isinstance(key, ScalarNode):
                    raise InputError(f"line {line}: a key must be a plain word")
                if key.value in lines:
                    raise InputError(
                        f"{key.value}: the key is repeated, on lines {lines[key.value]} and "
                        f"{line}; keep one"
                    )
                lines[key.value] = line
        sizes[id(node)] = 1 + sum(_measure(child, sizes, depth + 1) for child in children)
        if sizes[id(node)] > MOST_NODES:
            raise InputError(f"its aliases expand to over {MOST_NODES:,} values; use fewer")
    return sizes.get(id(node), 1)


def _as_typed(node: Node, keys: Collection[str]) -> None:
    """Keep the values of these keys as text; and a directive whole, though it holds a comma."""
    for key, value in node.value if isinstance(node, MappingNode) else ():
        _as_typed(value, keys)
        if (
            key.value in keys
            and isinstance(value, ScalarNode)
            and not str(value.tag).endswith("null")
        ):
            value.tag = key.tag
        if key.value in ("directives", "prologue") and isinstance(value, SequenceNode):
            entries = value.value[:1]
            for entry in value.value[1:]:
                last, plain = (
                    entries[-1],
                    all(isinstance(e, ScalarNode) and not e.style for e in (entries[-1], entry)),
                )
                touches = entry.start_mark.index == last.end_mark.index + 1
                if not (plain and value.flow_style) or entry.value.startswith("-"):
                    entries.append(entry)
                elif key.value == "directives" and touches:
                    last.value, last.end_mark = f"{last.value},{entry.value}", entry.end_mark
                elif key.value == "directives" or touches:
                    raise InputError(
                        f"{key.value}: a comma splits {last.value!r} from {entry.value!r}; put "
                        "each entry in quotes"
                    )
                else:
                    entries.append(entry)
            value.value = entries


def _parse(text: str, text_keys: Collection[str]) -> Any:
    if tab := re.search(r"^ *\t[ \t]*[^\s#]", text, re.MULTILINE):
        line = text.count("\n", 0, tab.start()) + 1
        raise InputError(f"line {line} is indented with a tab; indent with spaces")
    text = re.sub(r"(?<=[:,])\t+|\t+(?=[ \t]*(#|$))", " ", text, flags=re.MULTILINE)
    if re.search(r"([\[{]\s*){%d}" % MOST_DEPTH, text):  # noqa: UP031  (the parser is slow on these)
        raise InputError(f"is nested over {MOST_DEPTH} deep; flatten it")
    if (version := re.search(r"^%YAML +(\S+)", text, re.MULTILINE)) and version[1] not in _VERSIONS:
        line = text.count("\n", 0, version.start()) + 1
        raise InputError(f"line {line}: YAML {version[1]} is not known; remove that line")
    yaml = YAML(typ="safe", pure=True)
    yaml.Constructor = _Constructor
    try:
        if (root := yaml.compose(text)) is None:
            raise InputError("is empty; `bellmanlp init` writes files to start from")
        _measure(root, {}, 0)
        if text_keys:
            _as_typed(root, text_keys)
        return yaml.constructor.construct_document(root)
    except RecursionError:
        raise InputError(f"is nested over {MOST_DEPTH} deep; flatten it") from None
    except InputError:
        raise
    except Exception as error:  # the parser lets a dozen kinds through
        mark = getattr(error, "problem_mark", None)
        place = f"line {mark.line + 1}, column {mark.column + 1}: " if mark else ""
        problem = getattr(error, "problem", None) or str(error).partition("\n")[0]
        raise InputError(f"{place}not valid YAML ({problem}); correct it") from None


def _explain(schema: type[BaseModel], error: ValidationError) -> str:
    # A misspelt key also shows up as a missing one, and a union fails once per member.
    faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    fault, path, owner = faults[0], [], schema
    for part in fault["loc"]:
        if part in owner.model_fields:
            annotation = owner.model_fields[str(part)].annotation
            inner = [t for t in (annotation, *get_args(annotation)) if hasattr(t, "model_fields")]
            owner = inner[0] if inner else owner  # type: ignore[assignment]
        if part != owner.__name__:
            path.append(str(part))
    field = ".".join(path)
    if fault["type"] == "extra_forbidden":
        return f"{field}: unknown key; {suggest(path[-1], owner.model_fields)}"
    if fault["type"] == "missing":
        return f"{field}: missing; add it"
    message = fault["msg"].removeprefix("Value error, ")
    if fault["type"] != "value_error":
        message = f"got {str(fault['input'])[:60]!r}; {message[0].lower()}{message[1:]}"
    return f"{field}: {message}" if field else message


def load(path: Path, schema: type[Schema], text_keys: Collection[str] = ()) -> Schema:
    text = read_text(path).translate(LOOKALIKES)
    try:
        if not isinstance(content := _parse(text, text_keys), dict):
            raise InputError(
                "must hold lines of the form 'key: value', with a space after the colon"
            )
        return schema.model_validate(
            {
                key: v
                for key, v in content.items()
                if v is not None or key not in schema.model_fields
            }
        )
    except ValidationError as error:
        raise InputError(f"{path}: {_explain(schema, error)}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
