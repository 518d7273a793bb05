"""The caption of a table for a paper, which must be understood without the report around it."""

from comparisons.study.records import Manifest
from comparisons.tables.headings import position_unit
from comparisons.tables.sheets import FormattedTable, Mark

_TERMS = {
    "GM-": "GM is a Gaussian mixture.",
    "SMC-": "SMC is sequential Monte Carlo.",
    "ZIP": "ZIP is zero-inflated Poisson.",
    "stand-in": "A Gaussian stand-in has Gaussian noise in place of the true noise.",
}


def caption(explanation: str, sheet: FormattedTable, manifest: Manifest, runs: int) -> str:
    """The table's own `explanation`, and then the data, the runs, the distance, and what the signs mean."""
    settings = manifest.settings
    plural = "s" * (runs != 1)
    if settings.recorded:
        repeats = "once" if runs == 1 else f"in {runs} runs that differ only in the random seed"
        data = f"The data are one recording, filtered {repeats}."
    else:
        data = (
            f"The scenario “{settings.name}” was simulated in {runs} Monte Carlo run{plural}, with the same "
            "scans for every filter."
        )
    sentences = [explanation, data]
    cells = [cell for row in sheet.rows for cell in row]
    if any("±" in cell for cell in cells):
        sentences.append("Entries are the mean over runs ± one standard error.")
    if any(word in heading for heading in sheet.headings for word in ("OSPA", "RMSE", "confirm")):
        cutoff = f"{settings.cutoff:g} {position_unit(manifest)}".strip()
        sentences.append(
            f"OSPA, which matches estimates to targets, has cut-off c = {cutoff} and order p = 2."
        )
    if sheet.marks:
        sentences.append(marks_explained(sheet, manifest))
    sentences += [meaning for term, meaning in _TERMS.items() if any(term in cell for cell in cells)]
    return " ".join(sentences)


def marks_explained(sheet: FormattedTable, manifest: Manifest) -> str:
    settings = manifest.settings
    within = " in each world" if len(settings.worlds) > 1 else ""
    best = f"The best value of a score{within} is bold."
    if sheet.untested == {column for _, column in sheet.marks}:
        return f"{best} The data are too few to test the differences."
    samples = "stretches of the recording" if settings.recorded else "runs"
    test = f"a paired t-test over {samples}, at the 5% level with Bonferroni's correction,"
    if Mark.TIED in sheet.marks.values():
        text = f"{best} Those that {test} cannot tell from it are underlined."
    else:
        text = f"{best} By {test} the others are worse."
    if sheet.untested:
        headings = ", ".join(sheet.headings[column] for column in sorted(sheet.untested))
        text += f" The data are too few for that test in: {headings}."
    return text
