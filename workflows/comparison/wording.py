"""A comparison in words and as one table, for the terminal and the page alike."""

import math
from collections.abc import Iterator, Sequence

from unbraid.workflows.comparison.results import ESTIMATED_DER, ESTIMATES, Results
from unbraid.workflows.corpus.journal import Row
from unbraid.workflows.evaluation.wording import interval, number, title, unit
from unbraid.workflows.inspection.wording import counted, duration

_BESIDE = ("sdr", "si_sdr", "estoi", "der", "missed", "false_alarm", "confusion", "cpwer", "tcpwer")


def table(results: Results) -> list[list[str]]:
    """A header, and a row for each variant."""
    metric, rows = results.metric, {(row["variant"], row["metric"]): row for row in results.table}
    others = [name for name in (*_BESIDE, ESTIMATED_DER) if name != metric and name in results.metrics]
    has_failures = bool(results.failures())
    header = ["Variant", title(metric), "Difference", "95% interval", "Better/worse", *map(title, others)]
    lines = [[*header, "Time", *["Failed"] * has_failures]]
    for name in (variant.name for variant in results.variants):
        row = rows[name, metric]
        paired = [
            "baseline" if name in results.usable[:1] else number(row["difference"], metric, "+"),
            interval(row["difference_low"], row["difference_high"], metric, "+"),
            "-" if math.isnan(row["difference"]) else f"{row['better']}/{row['worse']}",
        ]
        beside = [number(rows[name, other]["mean"], other) for other in others]
        failed = [str(row["failed"])] * has_failures
        lines.append([name, number(row["mean"], metric), *paired, *beside, duration(row["seconds"]), *failed])
    return lines


def notes(results: Results) -> list[str]:
    """What a reader must know about the table."""
    common, total = len(results.common) if results.usable else 0, len(results.cells)
    found = [f"Means and paired differences over {counted(common, 'recording')}."]
    if results.is_of_turns:
        found = [
            f"Error rates in percent, and paired differences, in total over {counted(common, 'recording')}."
        ]
    if common < total:
        found[0] = f"{found[0][:-1]} of {total:,}: those on which no variant in the means failed."
    for name in results.usable:
        sources = (cells[name].sources for cells in results.cells.values())
        if wrong := sum(any(map(_is_miscounted, rows)) for rows in sources):
            what = "speakers" if results.is_of_turns else "sources"
            found.append(f"{name} has the wrong number of {what} in {counted(wrong, 'recording')}.")
    known = max(row["recordings"] for row in results.table if row["metric"] == results.metric)
    if results.is_of_turns and known < common:
        found.append(f"{title(results.metric)} covers {known:,} of them: the others have nothing to score.")
    if results.is_estimated:
        found += _about_estimates(results)
    if len(results.variants) > 1:
        found.append(
            "Time is what separating took, any compiling included. A shared stage counts for the "
            "first variant that has it."
        )
    return found


def _about_estimates(results: Results) -> Iterator[str]:
    having = results.having(results.metric)
    if having and results.metric == ESTIMATED_DER:
        yield (
            "There are no references, so this compares the diarization error in percent, as each run "
            "estimates its own. That is rough, and says nothing of the stages after the turns are found: "
            "listen before you choose."
        )
    elif having:
        yield (
            "There are no references, so this compares SDR as estimated from the outputs alone. It can err "
            "by several dB and favours sharp masks: listen before you choose."
        )
    if lacking := [name for name in results.usable if name not in having]:
        which, names = "such " * bool(having), ", ".join(lacking)
        yield f"There is no {which}estimate for {names}. Give --references to score every variant."


def overlap_note(rows: Sequence[Row]) -> str:
    """Explains intervals that overlap the baseline's although the paired difference is certain, if any do."""
    names = [
        row["variant"]
        for row in rows[1:]
        if row["low"] <= rows[0]["high"]
        and rows[0]["low"] <= row["high"]
        and row["difference_low"] * row["difference_high"] > 0
    ]
    if not names:
        return ""
    return (
        f"The interval of {rows[0]['variant']} overlaps that of {', and of '.join(names)}, because "
        "recordings differ. The paired difference leaves that out, and is certain."
    )


def true_scores(results: Results, recording: str, variant: str) -> list[tuple[str, str]]:
    """The value and the label of the leading scores against the references. None if there are none."""
    names = [results.metric, *(("der", "cpwer") if results.is_of_turns else ("sdr", "estoi"))]
    values = {name: results.value(recording, variant, name) for name in names if name not in ESTIMATES}
    return [
        (number(value, name), f"{title(name)}{unit(name)} against the references")
        for name, value in values.items()
        if not math.isnan(value)
    ]


def _is_miscounted(row: Row) -> bool:
    return bool(row["match"] != "matched" if "match" in row else row["references"] != row["estimates"])
