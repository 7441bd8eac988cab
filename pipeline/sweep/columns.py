"""Keeping each statistic's column to one definition, across all of an archive's points."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import combinations
from typing import NamedTuple

from storage.format import Damaged, Record, record_digest, without_details
from storage.writer import Writer


class Meaning(NamedTuple):
    """A hash of the definition that a point gives to a statistic's name."""

    digest: str
    #: The model file of a point whose statistic is a function. Each file may define its own.
    file: str | None

    def clashes_with(self, other: "Meaning") -> bool:
        """Return whether the definitions differ, unless they come from two model files."""
        in_two_files = self.file and other.file and self.file != other.file
        return self.digest != other.digest and not in_two_files


def meanings(record: Record, definitions: Mapping[str, Record] | None = None) -> dict[str, Meaning]:
    """Return a point's `Meaning` of each of `definitions`, by default of its stored statistics."""
    if definitions is None:
        stored = record.get("statistics", {}).items()
        definitions = {name: entry["definition"] for name, entry in stored if "value" in entry}
    file = record.get("origin", {}).get("file")
    return {
        name: Meaning(record_digest(without_details(spec)), file if "functions" in spec else None)
        for name, spec in definitions.items()
    }


def _by_name(points: Iterable[Mapping[str, Meaning]]) -> dict[str, set[Meaning]]:
    """Return, for each statistic's name, the set of meanings that these points give it."""
    columns = defaultdict(set)
    for point in points:
        for name, meaning in point.items():
            columns[name].add(meaning)
    return dict(columns)


def mixed_columns(points: Iterable[Mapping[str, Meaning]]) -> list[str]:
    """Return the names to which some of these points give different meanings."""
    return [
        name
        for name, used in _by_name(points).items()
        if any(one.clashes_with(other) for one, other in combinations(used, 2))
    ]


def blank_outdated(writer: Writer, requested: Iterable[Mapping[str, Meaning]]) -> int:
    """Blank each stored statistic that is now defined otherwise; return how many points had one.

    The record keeps the former value and its definition, under "outdated".
    """
    current, count = _by_name(requested), 0
    for point in sorted(writer.index) if current else ():
        with suppress(Damaged):
            record = writer.reader.record(point)
            blanks = {
                name: {"outdated": record["statistics"][name], "warnings": [_blank_warning(name)]}
                for name, stored in meanings(record).items()
                if name in current and any(map(stored.clashes_with, current[name]))
            }
            if blanks:
                writer.amend(record | {"statistics": record["statistics"] | blanks})
                count += 1
    return count


def _blank_warning(name: str) -> str:
    return (
        f"statistics.{name}: is blank, because its definition has changed; sweep this point again "
        "to fill it in, which takes no solve"
    )
