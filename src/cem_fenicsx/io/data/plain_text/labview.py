"""LabVIEW's .lvm files: tables with a header for the file, and one for each segment or for the first."""

import re

_END = "***End_of_Header***"


def recognises(text: str) -> bool:
    """Whether the text begins as such a file does."""
    return text.lstrip().startswith("LabVIEW Measurement") and _END in text


def as_plain_table(text: str) -> str:
    """The same lines, with the units and the time in the headings, and the rest of the headers as empty comments."""
    separator = "," if re.search(r"(?m)^Separator\WComma", text[:2000]) else "\t"
    lines: list[str] = []
    units: list[str] = []
    in_header = True
    for line in text.split("\n"):
        cells = line.split(separator)
        in_header = in_header or cells[0] in ("Channels", "Notes", "Test_Name", "***Start_Special***")
        if in_header:
            units = cells if cells[0] == "Y_Unit_Label" else units
            in_header = cells[0] not in (_END, "***End_Special***")
            line = "#"
        elif cells[0] == "X_Value":
            line = separator.join(_heading(name, units[k] if k < len(units) else "") for k, name in enumerate(cells))
        elif not any(cell.strip() for cell in cells):
            line = "#" if line else ""
        lines.append(line)
    return "\n".join(lines)


def _heading(name: str, unit: str) -> str:
    if name == "X_Value":
        return "time (s)"
    return f"{name} ({unit.strip()})" if unit.strip() and name != "Comment" else name
