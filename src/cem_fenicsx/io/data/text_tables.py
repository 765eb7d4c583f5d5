"""The table in a text file or a log.

Arrays that programs print are first rewritten as plain lines. Then each line loses the clock, counter, label and
brackets round its values, and is split into cells.
"""

import re
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain

from cem_fenicsx.io.data.clocks import CLOCK
from cem_fenicsx.io.data.notation import DECIMAL, EXPONENT, blank_cut_number, detect, find_delimiter, is_numeric, split
from cem_fenicsx.io.data.table import Table
from cem_fenicsx.io.data.tables.cells import Row, first_rows, tabulate
from cem_fenicsx.io.setup.tables import DataTable

_COMMENT = re.compile(r"\s*(#(?![A-Z/]+[!?]?(\W|$))|%|//)\s*")


def read_text(blocks: Iterable[str], options: DataTable) -> Table:
    """The table in a text that comes in blocks of whole lines."""
    text, warnings = _Text(), list[str]()
    lines = ((number, line, *peel(line)) for number, line in text.lines(blocks))
    head = first_rows(lines, lambda line: len(line[1]) // 8 + bool(line[1]))
    delimiter = find_delimiter([rest for *_, rest in head], options.decimal)

    def rows() -> Iterator[Row]:
        words = [split(rest, delimiter) for *_, rest in head]
        style = detect(chain(*words), stated=options.decimal, natural="," if delimiter == ";" else ".")
        # What the setup says of the first cell outweighs its looks.
        explained = options.leading_amplitude or options.skip_rows or options.skip_columns
        if head and head[0][0] == 1 and not head[0][2] and not explained:
            warnings.extend(blank_cut_number(words, 1, side=0))
        recent: deque[list[str]] = deque(maxlen=len(head))
        cells = chain(zip(head, words, strict=True), ((line, split(line[3], delimiter)) for line in lines))
        for (number, line, label, rest), row in cells:
            recent.appendleft(row)
            if number == text.unended and line.endswith(rest):
                warnings.extend(blank_cut_number(list(recent), number, side=-1))
            yield Row(number, style.row(row), label, line)

    table = tabulate(rows(), text.comments, "line")
    return replace(table, notes=(*table.notes, *text.remarks), warnings=tuple(warnings), unended=bool(text.unended))


class _Text:
    """The comments, the remarks at the ends of lines, and the number of a last line without its end, so far."""

    def __init__(self) -> None:
        self.comments: dict[int, str] = {}
        self.remarks: dict[str, None] = {}
        self.unended = 0

    def lines(self, blocks: Iterable[str]) -> Iterator[tuple[int, str]]:
        """The numbered lines. A comment just above the numbers may hold headings, so it is among them."""
        held: list[tuple[int, str]] = []
        begun = False
        for number, ended in enumerate((line for block in blocks for line in re.findall(r".*\n|.+", block)), start=1):
            line = ended.removesuffix("\n")
            if mark := _COMMENT.match(line):
                self.comments[number] = comment = line[mark.end() :]
                if not begun and not is_numeric(comment) and not any(kept for _, kept in held[:-1]):
                    held = [(number, comment)]
            elif line != SKIPPED:
                values, hashed, remark = line.partition(" # ")
                if hashed:
                    self.remarks[remark] = None
                self.unended = number if values == ended else 0
                held.append((number, values))
                if begun := begun or is_numeric(line):
                    yield from held
                    held = []
        yield from held


_PLAIN = re.compile(r"[-+\d.,;eE \t|]*")
_NUMBER = re.compile(rf"(?<![\w.])[-+]?\d+(?:\.\d+)?{EXPONENT}")
_ARROW = r"(?:[-=]?>+|→|[-|:] )"
_STAMP = re.compile(
    rf" *(?:(?:\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}\.?[ T_])?(?>{CLOCK})(?:Z|[-+]\d\d:?\d\d)?(?: *{_ARROW}|:| )"
    r"|[\[(<](?:[^\[\]()<>]*[^-+\d.,;eE \t\[\]()<>][^\[\]()<>]*(?<!\d[ij])| *\d+(?:[.,]\d+)? *)[\])>](?! *[,;\t]|\s*$)"
    rf"|\d+(?:\.\d+)? *(?:[-=]?>+|\)|:(?!\d\d\b(?![.,]\d))))(?: *{_ARROW})? *"
)
# A counter or a time that something other than the values' commas parts from them.
_COUNTER = re.compile(r" *\d[\d.:]*[ \t;]+(?=(?:-?\d+\.[\deE+-]+, ?){3})")
_LOGGER_FIELD = re.compile(r"[^\W\d][\w.]* - ")
_CHECKSUM = re.compile(r"(?<=\d)(?:\*[0-9A-Fa-f]{2}| +(?:END|EOF|EOL|OK))\s*$")
_LABEL_END = re.compile(r"(?:[:=]|[-=]?>+)(?= *[\[({]* *[-+−.\d])")
_WORDS = re.compile(r" *(?:[^\W\d][\w.-]*(?: \d+)? *(?=[\[({] *[-+.\d][^A-Za-df-z]*[ ,;][^A-Za-df-z]*$))")
_MOST_LABEL_NUMBERS = 8


def peel(line: str) -> tuple[str, str]:
    """The label before a line's values, and the values without brackets round them.

    A label that a separator parts from the values stays, since it is a column with a place under the headings.
    """
    if (counter := _COUNTER.match(line)) and not re.search(r"[;\t]|\d ", line[counter.end() :].rstrip("; ")):
        return counter[0].strip(), _without_terminator(line[counter.end() :])
    if _PLAIN.fullmatch(line):
        return "", _without_terminator(line)
    # Python prints the bytes from a serial port like this.
    line = re.sub(r"\bb'(.*?)(?:\\r)?(?:\\n)?'\s*$", r"\1", line) if "b'" in line else line
    line = _CHECKSUM.sub("", line) if line.count(",") > 3 else line
    end = 0
    while stamp := _STAMP.match(line, end) or (end and _LOGGER_FIELD.match(line, end)):
        end = stamp.end()
    end += _label_length(line[end:])
    return line[:end].strip(), _without_terminator(_without_brackets(line[end:]))


def _label_length(line: str) -> int:
    """Where a label such as `frame 3 (t = 0.1):` ends. Names that each precede one value are not a label."""
    masked = re.sub(CLOCK, lambda clock: "x" * len(clock[0]), line) if ":" in line else line
    if ends := [match.end() for match in _LABEL_END.finditer(masked)]:
        head = masked[: ends[-1]]
        before, after = len(_NUMBER.findall(head)), _NUMBER.findall(masked[ends[-1] : ends[-1] + 2000])
        # "0,5" may be one number, and a quoted label is a cell.
        several = len(after) > 2 or (len(after) == 2 and "." in after[0])
        column = re.search(r"\d:$", head) and re.match(r"\d\d\b(?!\.\d{3})", masked[ends[-1] :])
        keyed = re.search(r"(?i)\b(t|time) ?=$", head)
        if (
            several
            and not column
            and not keyed
            and before < min(len(after), _MOST_LABEL_NUMBERS)
            and head.count('"') % 2 == 0
        ):
            return (
                0
                if re.search(r"[,;\t]", head) and "{" not in head and not re.match(r"[^,;\t]*[:=]", head)
                else ends[-1]
            )
    words = _WORDS.match(line)
    return words.end() if words else 0


def _without_brackets(line: str) -> str:
    bracketed = re.match(r"\s*[\[{]+\s*[-+−.\d]", line) or re.search(r"\d\.?[\s,]*[\]}]+[\s,;]*$", line[-40:])
    if bracketed and not re.search(r"[^\W\d]\[", line):
        return re.sub(r"[\[\]{}]", "", re.sub(r"(?<=[\]}])[\s,;]*$", "", line)).strip()
    inner = re.fullmatch(r"\s*[(<]([^()<>]*[,; \t][^()<>]*)[)>][\s,;]*", line)
    return inner[1] if inner else line


def _without_terminator(line: str) -> str:
    """The line without a semicolon that ends values which something else separates."""
    head, mark, tail = line.partition(";")
    if mark and not tail.strip() and re.search(r",.*[,.]|\..*,|\d\s+[-+]?\d", head):
        return head
    return line


# No text holds this any more, so it can stand for a line that is not to be read.
SKIPPED = "\0"

_LABVIEW_END = "***End_of_Header***"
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
    (rf"\(({DECIMAL}),({DECIMAL})\)", r"\1+\2j"),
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
