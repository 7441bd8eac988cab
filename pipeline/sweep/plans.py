"""What an experiment asks for, as its archive records it."""

from collections import defaultdict

from pipeline.sweep.point import Point
from storage.format import Record


def plan_of(points: list[Point]) -> tuple[str, Record]:
    """Return the name and the record of the plan that lists these points and their model files."""
    files = defaultdict(set)
    for origin in filter(None, (point.record.get("origin") for point in points)):
        files[origin["file"]].add(origin["sha256"])
    return plan_name(points[0].record), {
        "named": bool(points[0].record["experiment"]),
        "points": [[point.id, point.record["swept"]] for point in points],
        "files": {name: sorted(digests) for name, digests in files.items()},
    }


def plan_name(record: Record) -> str:
    """Return the name of a point's plan: its experiment's, or else one made of its swept keys."""
    keys = ", ".join(sorted(record.get("swept", ()))) or "one point"
    return record.get("experiment") or ("swept" in record) * f"sweep of {keys}"
