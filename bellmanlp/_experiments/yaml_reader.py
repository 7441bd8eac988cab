"""The one place where users' text files are decoded and parsed."""

import codecs
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from ruamel.yaml import YAML
from ruamel.yaml.constructor import SafeConstructor
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode

from tasks.errors import InputError, suggest

Schema = TypeVar("Schema", bound=BaseModel)

# Far past any file that a person types, and short of what would stall the parser.
MOST_BYTES = 1_000_000
MOST_NODES = 1_000_000
MOST_CHARACTERS = 50_000_000
MOST_DEPTH = 40

_VERSIONS = ("1.1", "1.2")
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors and web pages put in place of a space or a minus, or leave unseen.
_LOOKALIKES = {0xA0: " ", 0x202F: " ", 0x2212: "-", 0x200B: "", 0xFEFF: "", 0x1A: ""}


class Unquoted(str):
    """Text that was typed without quotes, and so may be arithmetic."""


def without_lookalikes(text: str) -> str:
    """Replace characters that look like a space or a minus, and drop invisible ones."""
    for code, meant in _LOOKALIKES.items():
        text = text.replace(chr(code), meant)
    return text


def _with_plain_line_ends(text: str) -> str:
    """Return text in which every line ends with a line feed alone.

    A run of carriage returns before a line feed is dropped, and any other one ends a line. A
    regular expression would make a string of every line, so the runs are removed in lengths that
    are powers of two, the longest first.
    """
    longest = 0
    while "\r" * 2**longest + "\n" in text:
        longest += 1
    for power in reversed(range(longest)):
        text = text.replace("\r" * 2**power + "\n", "\n")
    return text.replace("\r", "\n")


def read_text(path: Path, most: int = MOST_BYTES, fallback: str | None = None) -> str:
    """Return the text of a file of at most `most` bytes, in UTF-8, UTF-16 or UTF-32.

    `fallback` is the encoding to use if the file is not valid Unicode.
    """
    try:
        with open(path, "rb") as file:
            raw = file.read(most + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None
    if len(raw) > most:
        raise InputError(f"{path}: is larger than {most:,} bytes; keep big arrays in a .npy")
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:  # UTF-16 without its mark
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if not fallback:
            line = raw.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{path}: line {line} is not UTF-8 text; save the file as UTF-8"
            ) from None
        text = raw.decode(fallback)
    return _with_plain_line_ends(text)


class _Constructor(SafeConstructor):
    """Builds plain values. It marks unquoted text, and keeps dates and 097 as text."""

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
        text = self.construct_yaml_str(node)
        return Unquoted(text) if not node.style and re.search(r"\d", text) else text

    def whole_number(self, node: ScalarNode) -> Any:
        # 097 is an account's name, or what is left of 4,097 in a list: never the number 97.
        return node.value if re.match(r"[+-]?0\d", node.value) else self.construct_yaml_int(node)


_Constructor.add_constructor("tag:yaml.org,2002:str", _Constructor.text)
_Constructor.add_constructor("tag:yaml.org,2002:int", _Constructor.whole_number)
_Constructor.add_constructor("tag:yaml.org,2002:timestamp", SafeConstructor.construct_yaml_str)


class _Size(NamedTuple):
    """The size of a node once its aliases are expanded."""

    nodes: int
    characters: int
    #: How many levels lie below the node.
    levels: int


def _measure(node: Node, sizes: dict[int, _Size], depth: int) -> _Size:
    """Return a node's size as its aliases would expand it, without expanding them.

    Raise an error if it is too large or too deep, or repeats a key. `sizes` is a cache by id.
    """
    if depth + (sizes[id(node)].levels if id(node) in sizes else 0) > MOST_DEPTH:
        raise InputError(f"is nested over {MOST_DEPTH} deep, or an alias holds itself; flatten it")
    if isinstance(node, ScalarNode):
        return _Size(1, len(node.value), 0)
    if id(node) not in sizes:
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
        parts = [_measure(child, sizes, depth + 1) for child in children]
        sizes[id(node)] = size = _Size(
            1 + sum(part.nodes for part in parts),
            sum(part.characters for part in parts),
            max((1 + part.levels for part in parts), default=0),
        )
        if size.nodes > MOST_NODES:
            raise InputError(f"its aliases expand to over {MOST_NODES:,} values; use fewer")
        if size.characters > MOST_CHARACTERS:
            raise InputError(
                f"line {node.start_mark.line + 1}: its aliases expand to over "
                f"{MOST_CHARACTERS:,} characters; use fewer"
            )
    return sizes[id(node)]


def _rejoin_commas(field: str, sequence: SequenceNode) -> None:
    """Repair a list in brackets whose unquoted entries YAML has split at their commas.

    A directive such as --partition=a,b is joined again. A doubtful split is an error.
    """
    entries, is_directive = sequence.value[:1], field == "directives"
    for entry in sequence.value[1:]:
        last = entries[-1]
        unquoted = all(isinstance(node, ScalarNode) and not node.style for node in (last, entry))
        may_continue = unquoted and sequence.flow_style and not entry.value.startswith("-")
        touches = entry.start_mark.index == last.end_mark.index + 1
        if may_continue and is_directive and touches:
            last.value, last.end_mark = f"{last.value},{entry.value}", entry.end_mark
        elif may_continue and (is_directive or touches):
            raise InputError(
                f"{field}: a comma splits {last.value!r} from {entry.value!r}; put "
                "each entry in quotes"
            )
        else:
            entries.append(entry)
    sequence.value = entries


def _keep_as_text(node: Node, keys: Collection[str]) -> None:
    """Make the values of these keys text, at any depth, and keep shell entries whole."""
    for key, value in node.value if isinstance(node, MappingNode) else ():
        _keep_as_text(value, keys)
        is_given = isinstance(value, ScalarNode) and not str(value.tag).endswith("null")
        if key.value in keys and is_given:
            value.tag = key.tag
        if key.value in ("directives", "prologue") and isinstance(value, SequenceNode):
            _rejoin_commas(key.value, value)


def _parse(text: str, text_keys: Collection[str]) -> Any:
    """Return the content of a YAML document. Any fault in it raises an `InputError`."""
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
            _keep_as_text(root, text_keys)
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
    """Return a message about the first fault that pydantic found, which names the field."""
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
    """Read a YAML file, and validate it against a schema. Values of `text_keys` stay as text."""
    text = without_lookalikes(read_text(path))
    try:
        if not isinstance(content := _parse(text, text_keys), dict):
            raise InputError(
                "must hold lines of the form 'key: value', with a space after the colon"
            )
        # A known key with no value takes its default.
        given = {k: v for k, v in content.items() if v is not None or k not in schema.model_fields}
        return schema.model_validate(given)
    except ValidationError as error:
        raise InputError(f"{path}: {_explain(schema, error)}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
