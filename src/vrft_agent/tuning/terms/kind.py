"""What a loop controls, which is prior knowledge of its plant. Plain Python."""

import re
from typing import Literal

Kind = Literal["flow", "level", "pressure", "temperature", "composition", "motion"]

_MEASURED: dict[str, Kind] = {"F": "flow", "L": "level", "P": "pressure", "T": "temperature", "A": "composition"}
# An ISA-5.1 controller: what is measured, perhaps as a difference, ratio or total; indicating or recording; control;
# perhaps an alarm or a switch. A number must follow a tag that is as short as TC, and AC is as likely to be a drive.
_TAG = re.compile(r"(?<![A-Z])([FLPTA])(?:[DFQ]?(?:I|R|IR)C[AS]?(?![A-Z])|(?<!A)[DFQ]?C(?=[-_. ]?\d\d))")


def kind_of_tag(name: str) -> Kind | None:
    """The kind that an instrument tag in this name gives, such as FIC101 or 21-PDC-04, unless two of them disagree."""
    kinds = {_MEASURED[letter] for letter in _TAG.findall(name.upper())}
    return kinds.pop() if len(kinds) == 1 else None


def may_resonate(kind: Kind | None) -> bool:
    """Fluids and heat have no lightly damped mode that the data could miss. Mechanics may."""
    return kind in (None, "motion")
