"""Say which values of a transfer function miss `analysis.accuracy`, and what to change."""

import math
from collections import Counter, defaultdict
from typing import Any

from fem_meanres.report.digits import percent
from fem_meanres.report.misses import doubt_of, finer_mesh, remedy_for
from fem_meanres.results.bars import Bar, bar_of_value, source_of
from fem_meanres.results.results import Row


def transfer_notices(entries: list[Row], case: dict[str, Any]) -> list[str]:
    """Return a notice for each source that is to blame, and for each doubt.

    A value near a zero is held to the accuracy only as a share of its `size`.
    """
    accuracy, values = case["analysis"]["accuracy"], [v for e in entries for v in e["values"]]
    blamed: dict[str, list[Bar]] = defaultdict(list)
    doubts: Counter[str] = Counter()
    for value in values:
        if (bar := bar_of_value(value)) is None or not (modulus := math.hypot(*value["value"])):
            continue
        bar = Bar({s: b * modulus / value["size"] for s, b in bar.bounds.items()}, bar.doubts)
        for source in bar.to_blame(accuracy):
            blamed[source].append(bar)
        doubts.update(doubt_of(source, reason) for source, reason in bar.doubts.items())

    among = f"of the {len(values)} values of the transfer functions"
    notices = []
    for source, bars in blamed.items():
        known = [bar.bounds[source] for bar in bars if not math.isnan(bar.bounds[source])]
        size = f"up to {percent(max(known))}" if known else "unknown"
        advice = remedy_for(source, bars[0], {"case": case}).advice
        if source == "mesh" and known:  # an adaptation refines for the gains alone
            advice = finer_mesh(case.get("mesh"), can_adapt=False).advice
        notices.append(
            f"The accuracy of {100 * accuracy:g} % is not met by {len(bars)} {among}: the error "
            f"from {source_of(source).name} is {size}. {advice}".rstrip()
        )
    return notices + [f"{doubt} This is so for {n} {among}." for doubt, n in doubts.items()]
