"""Arrays as programs print them, rewritten as plain tables. Lines that are joined keep their numbers."""

import re
from collections.abc import Iterator
from itertools import chain

# No text holds this any more, so it can stand for a line that is not to be read.
SKIPPED = "\0"

_LABVIEW_END = "***End_of_Header***"
_DECIMAL = r"-?\d*\.\d+(?:[eEdD][-+]?\d+)?"
_SCALE = re.compile(r"(?m)^ *1\.?0*(e[-+]\d+) *\* *$")
_COLUMNS = re.compile(r"(?m)^ *Columns? (\d+)(?: (?:through|and|to) \d+)?:? *$")
_WRAPPED = re.compile(r"(\[[-+\d.,eEjnaN \t]*+\n[-+\d.,eEjnaN\s]*+\].*)")
_SUFFIXED = re.compile(r"(?<![\w.])(\d+(?:\.\d+)?) ?([pnuµμmk])(?=[,;\t\r\n]| +[-+\d]|$)")
_EXPONENTS = {"p": "e-12", "n": "e-9", "m": "e-3", "k": "e3"} | dict.fromkeys("uµμ", "e-6")
_REWRITES = (
    # Python names the type of each number, or of the array.
    (r"\b(?:np|numpy)\.(?:float|int|complex)\d*\(([^()]*)\)", r"\1"),
    (r"\b(?:array|tensor)\((\[[^()]*\])(?:,\s*(?:dtype=[\w.]+|shape=\([\d, ]*\)))*\)", r"\1"),
    # R begins each line of a vector with an index, and Julia ends each row of a matrix with a semicolon.
    (r"(?m)^ *\[1\] .*(?:\n *\[(?![12]\])\d+\] .*)+", lambda vector: _on_one_line(re.sub(r"\[\d+\]", "", vector[0]))),
    (r"\[(?:[-+\d.e]+[ ,]+[-+\d.e, ]+; ){2,}[-+\d.e, ]+\]", lambda matrix: matrix[0][1:-1].replace("; ", "\n")),
    # C++ and Fortran write a complex number as (re,im), and Fortran leaves no room before a minus.
    (rf"\(({_DECIMAL}),({_DECIMAL})\)", r"\1+\2j"),
    (r"(?m)^(?=[-+\d.eEdD ]*$).*?\.\d+(?:[eEdD][-+]\d+)?-\d*\.\d.*", lambda line: re.sub(r"(?<=\d)-", " -", line[0])),
)


def as_plain_table(first: str, rest: Iterator[str]) -> Iterator[str]:
    """The blocks of a text, rewritten if the `first` shows one of the known forms."""
    if first.lstrip().startswith("LabVIEW Measurement") and _LABVIEW_END in first:
        return _labview(chain([first], rest), "," if re.search(r"(?m)^Separator\WComma", first[:2000]) else "\t")
    return chain([first], rest) if _plain(first) == first else iter([_plain(first + "".join(rest))])


def _plain(text: str) -> str:
    for pattern, replacement in _REWRITES:
        text = re.sub(pattern, replacement, text)  # type: ignore[call-overload]
    if 2 * len(_SUFFIXED.findall(text)) > text.count("."):
        text = _SUFFIXED.sub(lambda match: match[1] + _EXPONENTS[match[2]], text)
    parts = _WRAPPED.split(text)
    for k in range(1, len(parts), 2):
        # A single pair of brackets round lines of equal length may hold a matrix.
        if len(parts) > 3 or len({len(line.strip("[] ").split()) for line in parts[k].split("\n")}) > 1:
            parts[k] = _on_one_line(parts[k])
    text = "".join(parts)
    return "\n".join(_matlab(text.split("\n"))) if _SCALE.search(text) or _COLUMNS.search(text) else text


def _on_one_line(text: str) -> str:
    return text.replace("\n", " ") + f"\n{SKIPPED}" * text.count("\n")


def _matlab(lines: list[str]) -> list[str]:
    """A display with its common factor applied, and its groups of columns side by side."""
    rows: list[int] = []
    exponent, continued = "", None
    for k, line in enumerate(lines):
        if scale := _SCALE.match(line):
            exponent, lines[k] = scale[1], SKIPPED
        elif group := _COLUMNS.match(line):
            (rows, continued), lines[k] = ([], None) if group[1] == "1" else (rows, iter(rows)), SKIPPED
        elif "=" in line:
            exponent, continued = "", None
        elif line.strip():
            lines[k] = re.sub(r"\d\.\d+", rf"\g<0>{exponent}", line)
            if (row := next(continued, None) if continued else None) is None:
                rows.append(k)
            else:
                lines[row], lines[k] = f"{lines[row]} {lines[k]}", SKIPPED
    return lines


def _labview(blocks: Iterator[str], separator: str) -> Iterator[str]:
    """The lines of a .lvm file, with the units and the time in the headings, and the headers as empty comments."""
    units: list[str] = []
    in_header = True
    for line in (line for block in blocks for line in re.findall(r".*\n|.+", block)):
        cells = [cell.strip() for cell in line.split(separator)]
        in_header = in_header or cells[0] in ("Channels", "Notes", "Test_Name", "***Start_Special***")
        if in_header or (len(cells) > 1 and not any(cells)):
            units = cells if cells[0] == "Y_Unit_Label" else units
            in_header, line = in_header and cells[0] not in (_LABVIEW_END, "***End_Special***"), "#\n"
        elif cells[0] == "X_Value":
            pairs = list(zip(cells, units + [""] * len(cells), strict=False))[1:]
            names = (f"{name} ({unit})" if unit and name != "Comment" else name for name, unit in pairs)
            line = separator.join(["time (s)", *names]) + "\n"
        yield line
