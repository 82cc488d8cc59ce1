"""The words and figures on a loop's partners."""

from vrft_agent.agent.reports.tables import Cell, Table
from vrft_agent.tuning.terms.partner import Partner, Relation
from vrft_agent.tuning.terms.verdict import Verdict
from vrft_agent.tuning.terms.wording import listed_text

_RELATIONS: dict[Relation, str] = {"inner": "inner loop", "outer": "outer loop", "peer": "interacts"}


def coupled(verdict: Verdict) -> list[Partner]:
    """Those that act on the loop too, so that the certificate covers them."""
    return [partner for partner in verdict.partners if partner.relation != "downstream"]


def origin(partner: Partner) -> str:
    return "found" if partner.found else "declared"


def sentences(verdict: Verdict) -> list[str]:
    said = []
    for partner in coupled(verdict):
        figures = ", ".join(f"{label.lower()} {text}" for label, text in _figures(partner).items() if text)
        said.append(f"{partner.name} ({_RELATIONS[partner.relation]}, {origin(partner)}): {figures}.")
    return [*said, *downstream_sentences(verdict)]


def downstream_sentences(verdict: Verdict) -> list[str]:
    upset = [partner.name for partner in verdict.partners if partner.relation == "downstream"]
    return [f"This loop's moves upset {listed_text(upset)}."] if upset else []


def table(verdict: Verdict) -> Table | None:
    if not (partners := coupled(verdict)):
        return None
    figures = [_figures(partner) for partner in partners]
    labels = [label for label in figures[0] if any(each[label] for each in figures)]
    rows = tuple(
        (partner.name, (Cell(_RELATIONS[partner.relation], origin(partner)), *(Cell(each[x] or "-") for x in labels)))
        for partner, each in zip(partners, figures, strict=True)
    )
    return Table(("Partner", "Relation", *labels), rows)


def _figures(partner: Partner) -> dict[str, str]:
    old, new, ratio = partner.old_peak_sensitivity, partner.new_peak_sensitivity, partner.error_ratio
    before = "unknown" if old is None else f"{old:.2f}"
    return {
        "Peak sensitivity": before if new is None else f"{before} to {new:.2f}",
        "Error": "" if ratio is None else f"{round(100 * (ratio - 1)):+d}%",
        "Relative gain": "" if partner.relative_gain is None else f"{partner.relative_gain:.2f}",
    }
