"""What terminals and programs print round a line of values: clocks, counters, labels and brackets."""

import re

from cem_fenicsx.io.data.clocks import CLOCK

_PLAIN = re.compile(r"[-+\d.,;eE \t|]*")
_NUMBER = re.compile(r"(?<![\w.])[-+]?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?")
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
