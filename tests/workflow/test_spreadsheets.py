"""The names in a CSV file stay text in a spreadsheet, and read back as they were written."""

import shutil
import subprocess

import openpyxl
import pytest

from cem_fenicsx.io.periods import read_periods
from changes.lungs import changes_of, clock, frames_of, sine

NAMES = ["=1+1", "-5 cmH2O", "+5", "@rest", "007", "May 5", "TRUE", "#old", "'quoted", 'a;=2,"b"', "Rückenlage 肺"]


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    breaths = sine(clock(4 * len(NAMES)))
    periods = [{"start": 4 * k, "end": 4 * k + 4, "name": name} for k, name in enumerate(NAMES)]
    changes_of(frames_of(breaths, breaths), periods=periods).save(folder := tmp_path_factory.mktemp("names"))
    return folder / "periods.csv"


def test_the_names_read_back(table):
    assert [span.name for span in read_periods(table).spans] == NAMES
    # Without this mark, Excel reads the file in the system's code page.
    assert table.read_bytes().startswith(b"\xef\xbb\xbf")


def test_libreoffice_shows_the_names_as_text(table, tmp_path):
    program = shutil.which("soffice") or pytest.skip("LibreOffice Calc is not installed")
    # Commas and semicolons separate, the text is UTF-8, and dates and formulas are detected.
    options = "--infilter=CSV:44/59,34,76,1,,1033,false,true,,,,,true", f"-env:UserInstallation={tmp_path.as_uri()}/own"
    command = [program, "--headless", *options, "--convert-to", "xlsx", "--outdir", tmp_path, table]
    subprocess.run(command, check=True, capture_output=True, timeout=120)
    columns = {cells[0].value: cells[1:] for cells in openpyxl.load_workbook(tmp_path / "periods.xlsx").active.columns}
    for name, cell in zip(NAMES, columns["name"], strict=True):
        assert cell.data_type == "s" and cell.value in (name, f"'{name}")
    assert [cell.value for cell in columns["start"]] == list(range(0, 4 * len(NAMES), 4))
