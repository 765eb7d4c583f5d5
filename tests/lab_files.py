"""Known frames, written in a seeded mixture of the forms that instruments, loggers and spreadsheets save."""

import random
from dataclasses import dataclass, field

import numpy as np

SETUP = """
[body]
shape = "disc"
radius = 0.1
[electrodes]
count = 8
width = 0.02
[protocol]
patterns = "adjacent"
amplitude = 2.0
include_driven = false
[units]
current = "mA"
"""
PATTERNS, MEASUREMENTS, AMPERES, STEP = 8, 5, 2e-3, 0.25
ELECTRODES = [
    (a + 1, (a + 1) % 8 + 1, m + 1, (m + 1) % 8 + 1) for a in range(8) for m in range(8) if (m - a) % 8 not in (7, 0, 1)
]
_PAIRS = [
    ("Re", "Im"), ("real", "imag"), ("I", "Q"), ("X", "Y"), ("Vreal", "Vimag"), ("U_re", "U_im"), ("Vr", "Vi"),
    ("In-phase", "Quadrature"), ("Re(U)", "Im(U)"), ("Real part", "Imaginary part"),
]  # fmt: skip
_POLAR = [
    ("Magnitude", "Phase"),
    ("mag", "phi"),
    ("|U|", "arg"),
    ("Amplitude", "Phase"),
    ("R", "Theta"),
    ("abs", "angle"),
]
_UNITS = {"V": 1.0, "mV": 1e-3, "µV": 1e-6, "uV": 1e-6, "Ohm": AMPERES, "kΩ": 1e3 * AMPERES}
_PREFIXES = [
    "frame : ", "magnitudes: ", "Frame {k}: ", "10:00:{s:06.3f} -> ", "[10:00:{s:06.3f}] ", "{k}: ", "data = ",
    "DATA> ",
    "2031-05-06 10:00:{s:06.3f} ", "[{s:10.6f}] ", "t={s:.2f} s: ",
    "[INFO] 10:00:{s:06.3f} frame {k}: ", "frame ",
]  # fmt: skip
_MARKERS = ["f", "FRAME", "frame {k}", "--- {k} ---", "# frame {k}", "", "Frame: {k}", "<start>", "t = {s:.2f} s"]
_TITLES = [
    "Tank measurement, März",
    "# run 12",
    "Electrodes: 8",
    "Frequency = 10 kHz",
    "Drive 2 mA",
    "",
    "Date: 6.5.2031",
]


@dataclass
class LabFile:
    """A file's bytes, the (n, P, M) frames in V that it holds, their times if it has them, and its forms by name."""

    content: bytes = b""
    frames: np.ndarray = field(default_factory=lambda: np.empty(0))
    times: np.ndarray | None = None
    forms: list[str] = field(default_factory=list)


def lab_file(seed):
    return _Writer(seed).write()


class _Writer:
    def __init__(self, seed):
        self.random, self.file = random.Random(seed), LabFile()
        numbers = np.random.default_rng(seed)
        self.count = self.random.choice([1, 1, 2, 3, 5, 8])
        shape = (PATTERNS, MEASUREMENTS)
        usual = numbers.uniform(0.01, 0.1, shape) * numbers.choice([1, -1], shape, p=self.pick([(1, 0), (0.5, 0.5)]))
        self.file.frames = usual * numbers.normal(1, 0.05, (self.count, *shape))
        self.delimiter, self.decimal = self.pick(
            [(",", "."), (", ", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), (" ", "."), ("   ", ",")]
        )
        self.format = self.pick([".7f", ".6e", ".7g"])
        self.unit = self.pick([None, None, *_UNITS])
        self.layout = self.pick(["frame-rows", "frame-columns", "matrices", "vectors", "long", "abmn"])
        self.parts = self.pick([None, None, "cartesian", "polar"])
        self.headed = self.parts or self.layout == "long" or self.maybe("headings", 0.5)
        self.unit_at = self.unit and self.pick(["heading", "row"] if self.headed else ["title", "cells"])
        self.names = self.pick(
            {None: [("U",), ("Voltage",), ("value",)], "cartesian": _PAIRS, "polar": _POLAR}[self.parts]
        )
        if self.unit in ("Ohm", "kΩ") and self.names[0][0] in "UV|":
            self.names = {None: ("Z",), "cartesian": ("R", "X"), "polar": ("|Z|", "phase")}[self.parts]
        self.angle = self.pick(["deg", "rad", "mrad", "°"])

    def pick(self, choices):
        choice = self.random.choice(choices)
        self.file.forms.append(repr(choice))
        return choice

    def maybe(self, form, chance=0.25):
        taken = self.random.random() < chance
        self.file.forms += [form] * taken
        return taken

    def number(self, value, form=None):
        return format(value, form or self.format).replace(".", self.decimal)

    def cells(self, values):
        """The cells of some values, with both parts of each."""
        values = np.ravel(values) / _UNITS.get(self.unit, 1.0)
        if self.parts is None:
            return [self.number(v) + (f" {self.unit}" if self.unit_at == "cells" else "") for v in values]
        z = values * (1 + 0.05j)
        turn = {"rad": 1, "mrad": 1e3}.get(self.angle, 180 / np.pi)
        pairs = zip(*((z.real, z.imag) if self.parts == "cartesian" else (abs(z), turn * np.angle(z))), strict=True)
        return [self.number(part) for pair in pairs for part in pair]

    def headings(self, count):
        """The name and the unit of each column of `count` values a row."""
        units = [self.unit or "", self.angle if self.parts == "polar" else self.unit or ""]
        style = self.pick(["{name}{k}", "{name}_{k}", "ch{k}_{name}"]) if count > 1 else "{name}"
        return [
            (style.format(name=n, k=k + 1), u) for k in range(count) for n, u in zip(self.names, units, strict=False)
        ]

    def table(self):
        """The headings, and for each frame or for all at once, the rows of cells."""
        frames = self.file.frames
        if self.layout == "frame-rows":
            return self.headings(frames[0].size), [[self.cells(frame)] for frame in frames]
        if self.layout == "frame-columns":
            return self.headings(self.count), [[self.cells(row) for row in frames.reshape(self.count, -1).T]]
        width = MEASUREMENTS if self.layout == "matrices" else 1
        headings, blocks = self.headings(width), [[self.cells(row) for row in f.reshape(-1, width)] for f in frames]
        if self.layout == "abmn":
            names = self.pick(["A B M N", "a b m n", "C1 C2 P1 P2", "I+ I- V+ V-"]).split()
            headings = [(name, "") for name in names] + headings
            blocks = [[[*map(str, four), *row] for four, row in zip(ELECTRODES, rows, strict=True)] for rows in blocks]
        return headings, blocks

    def add_columns(self, headings, blocks):
        """Columns that are no values, each before or after those."""

        def add(name, unit, cell, *, first):
            headings.insert(0 if first else len(headings), (name, unit))
            for k, rows in enumerate(blocks):
                for j, row in enumerate(rows):
                    row.insert(0 if first else len(row), cell(k, j))

        a_row = self.layout == "frame-rows"
        if self.maybe("counter"):
            add(
                self.pick(["index", "No.", "#", "n", "sample"]).replace("#", "Nr"),
                "",
                lambda k, j: str(1 + (k if a_row else j)),
                first=True,
            )
        if self.layout == "long" or (self.layout == "abmn" and self.headed and self.maybe("frame column", 0.6)):
            add(self.pick(["frame", "Frame No", "scan"]), "", lambda k, j: str(k + 7), first=True)
        if not self.headed:
            return
        if self.layout != "frame-columns" and self.maybe("time"):
            name, unit, size = self.pick(
                [("time", "s", 1), ("t", "ms", 1e3), ("Timestamp", "", 1), ("Elapsed", "s", 1)]
            )
            add(name, unit, lambda k, j: self.number(size * STEP * k, ".2f"), first=self.maybe("first", 0.7))
            self.file.times = STEP * np.arange(self.count)
        for name, unit, value in self.random.sample(
            [
                ("Current", "mA", 2.0),
                ("Iab", "A", 0.002),
                ("Frequency", "kHz", 10.0),
                ("f", "Hz", 1e4),
                ("std", "V", 0.003),
            ],
            self.random.choice([0, 0, 1]),
        ):
            add(name, unit, lambda k, j, value=value: self.number(value, ".4f"), first=self.maybe(name, 0.5))
        if self.maybe("remarks", 0.15):
            add("Status", "", lambda k, j: "ok", first=False)

    def heading_lines(self, headings):
        if not self.headed:
            return [self.pick(["# unit: {}", "Values in {}", "Tank 3 ({})"]).format(self.unit)] * (
                self.unit_at == "title"
            )
        if self.unit_at == "row":
            rows = [[name for name, _ in headings], [unit or "-" for _, unit in headings]]
        else:
            style = self.pick(["{} ({})", "{} [{}]", "{}({})"])
            rows = [[style.format(name, unit) if unit else name for name, unit in headings]]
        quoted = self.maybe("quotes") or (not self.delimiter.strip(" ") and any("e N" in name for name, _ in headings))
        return [self.delimiter.join(f'"{cell}"' if quoted else cell for cell in row) for row in rows]

    def write(self):
        headings, blocks = self.table()
        self.add_columns(headings, blocks)
        lines = [self.pick(_TITLES) for _ in range(self.random.choice([0, 0, 1, 3]))] + self.heading_lines(headings)
        wide = self.layout == "frame-rows"
        prefix = self.pick(_PREFIXES) if wide and not self.headed and self.maybe("prefix", 0.7) else ""
        opening, closing = (
            self.pick([("[", "]"), ("(", ")"), ("[", "];")]) if wide and self.maybe("brackets", 0.15) else ("", "")
        )
        closing = closing or self.delimiter * self.maybe("trailing separator")
        marked = self.layout in ("matrices", "vectors") or (wide and self.maybe("markers", 0.1))
        marker, first = (
            (self.pick(_MARKERS), self.maybe("marker first", 0.5) and not self.headed) if marked else (None, 0)
        )
        for k, rows in enumerate(blocks):
            facts = {"k": k + 1, "s": STEP * k}
            lines += [marker.format(**facts)] if marker is not None and (k or first) else []
            lines += [prefix.format(**facts) + opening + self.delimiter.join(row) + closing for row in rows]
        if "{s" in prefix:
            self.file.times = STEP * np.arange(self.count)
        text = "\n".join(lines) + self.pick(["\n", "\n", "", "\n\n", "\nEnd of file\n"])
        if self.maybe("cut", 0.12):
            text = text.removesuffix("End of file\n").rstrip()[: -self.random.randint(1, 40)]
        encoding = self.pick(["utf-8", "utf-8", "utf-8-sig", "utf-16", "utf-16-be"] + ["cp1252"] * ("Ω" not in text))
        padding = bytes(64) if encoding == "utf-8" and self.maybe("NUL") else b""
        self.file.content = text.replace("\n", self.pick(["\n", "\r\n"])).encode(encoding) + padding
        return self.file
