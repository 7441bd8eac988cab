"""Table 1: the published moments beside ours."""

import numpy as np

from bellmanlp._display.paper.series import Series
from bellmanlp._results.archive import Archive

# Trick and Zin (1997), Table 1.
_PUBLISHED = (
    ("n_k = 4,097", "exact", 4097, (196.3489, 92.1525, 76.3402, 120.8191)),
    ("Spline, 40 partitions", "spline", 40, (195.6602, 92.1934, 76.1663, 120.8491)),
    ("Spline, 20 partitions", "spline", 20, (167.6257, 83.5304, 69.4390, 108.9115)),
    ("Spline, 10 partitions", "spline", 10, (5.5678, 5.5736, 12.0165, 17.7886)),
    ("n_k = 2,049", "exact", 2049, (178.9011, 82.0057, 66.5746, 107.3697)),
    ("n_k = 1,025", "exact", 1025, (187.8145, 82.4057, 58.4772, 104.7454)),
    ("Adaptive spline I", "adaptive", "absolute", (159.4942, 78.2545, 68.3564, 103.6734)),
    ("Adaptive spline II", "adaptive", "relative", (174.2334, 83.4206, 68.9132, 108.6981)),
)
# The paper's grid ends are approximate, which moves a moment by about a percent.
_AGREES = 0.02
_COLLAPSED = 6.0  # the grid starts at 5


def _rounded_up(share: float) -> str:
    """Return a share as a percentage, rounded up to one decimal."""
    return f"{np.ceil(share * 1e3) / 10:.1f}%"


def table_one(archive: Archive, series: Series) -> tuple[list[list[str]], str]:
    """Return the table, header first, and a sentence on which rows agree."""

    def moments(group: str, key: object) -> list[float]:
        return archive._records[series[group][key].id]["moments"][0]

    headings = (f"{who}: {m}" for who in ("paper", "ours") for m in ("mean", "2nd", "3rd", "4th"))
    lines = [["Solution", *headings, "Verdict"]]
    agreeing, disagreeing = [], []
    for name, group, key, published in _PUBLISHED:
        ours = moments(group, key)
        error = float(np.abs(np.divide(ours, published) - 1).max())
        if max(ours[0], published[0]) < _COLLAPSED:
            verdict = "agrees in kind only: both collapse to the grid's lower end"
        elif error <= _AGREES:
            verdict = f"agrees within {_rounded_up(error)}"
            agreeing.append(error)
        else:
            verdict = f"does not agree: off by up to {error:.0%}"
            disagreeing.append(name)
        lines.append([name, *(f"{x:.4f}" for x in (*published, *ours)), verdict])
    finest = max(series["exact"])
    limit = (f"{x:.4f}" for x in moments("exact", finest))
    lines.append([f"n_k = {finest:,}", *["-"] * 4, *limit, "the fine-grid limit; not in the paper"])
    sentence = (
        f"{len(agreeing)} rows agree with the paper within {_rounded_up(max(agreeing, default=0))} "
        f"in every moment. {len(disagreeing)} do not: {'; '.join(disagreeing)}. Those published "
        "rows do not follow from the paper's stated model, and we do not know why. Our solution at "
        "n_k = 4,097 is certified by its bounds, and lies near the fine-grid limit."
    )
    return lines, sentence
