"""However a log is saved, it gives the values that were written, or a message that names the cause."""

import datetime
import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter

from torchpricing.data import DataError, LogSpec, read_log, read_table
from torchpricing.data.tables import delimited, sheets, sources

HEADER = ["age", "region", "start", "premium", "bought"]
ROWS = [
    [34, "Zürich", datetime.date(2024, 1, 2), 1224.5, "yes"],
    [51, "north", datetime.date(2024, 1, 25), 310.25, "no"],
    [22, "south east", datetime.date(2024, 2, 1), 99.1, "no"],
    [40, "north", datetime.date(2024, 1, 3), 400.0, "yes"],
]
X = [[34, 0, 1, 0], [51, 0, 0, 23], [22, 1, 0, 30], [40, 0, 0, 1]]
CSV = "".join(",".join(map(str, row)) + "\n" for row in [HEADER, *ROWS])
GERMAN = (
    "Angebote 2024;;;;\r\n\r\nAGE ; Region;Start;Premium;Bought\r\n34;Zürich;02.01.2024;1.224,50 €;WAHR\r\n"
    "51;north;25.01.2024;310,25 €;FALSCH\r\n;;;;\r\n22;south east;01.02.2024;99,10 €;0\r\n"
    "40; north ;03.01.2024;400,00 €;Yes\r\nSumme;;;2.033,85 €;2\r\n"
)
AMERICAN = (
    'age, region, start, premium, bought\n34, Zürich, 1/2/2024, "$1,224.50" , TRUE\n'
    "51, north, 1/25/2024, $310.25, false\n22, south east, 2/1/2024, $99.10, N\n40, north, 1/3/2024,$400,1\n"
)


def spec(**keys):
    return LogSpec("premium", "bought", ["age", "region", "start"], **keys)


def assert_clean(log):
    assert log.schema.feature_names == ["age", "region[south east]", "region[Zürich]", "start"]
    assert log.x.tolist() == X
    assert log.price.tolist() == [1224.5, 310.25, 99.1, 400]
    assert log.y.tolist() == [1, 0, 0, 1]
    assert (log.dropped, log.warnings) == (0, [])


def saved(tmp_path, content, name="log.csv"):
    path = tmp_path / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def zipped(text):
    with zipfile.ZipFile(held := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("log.csv", text)
    return held.getvalue()


def book(tmp_path, sheets, corner=(0, 0)):
    with xlsxwriter.Workbook(tmp_path / "log.xlsx", {"default_date_format": "dd/mm/yyyy"}) as file:
        for name, rows in sheets.items():
            sheet = file.add_worksheet(name)
            for i, row in enumerate(rows):
                sheet.write_row(corner[0] + i, corner[1], row)
    return tmp_path / "log.xlsx"


FILES = {
    "plain": CSV,
    "bom": CSV.encode("utf-8-sig"),
    "utf16 tabs": CSV.replace(",", "\t").encode("utf-16"),
    "utf16 unmarked": CSV.encode("utf-16-le"),
    "utf32": CSV.encode("utf-32"),
    "cp1252": CSV.encode("cp1252"),
    "two encodings": b"Caf\xe9 offers\n" + CSV.encode(),
    "decomposed accents": CSV.replace("ü", "u\u0308"),
    "old mac": CSV.replace("\n", "\r"),
    "pipes": CSV.replace(",", "|"),
    "spaces": CSV.replace("south east", '"south east"').replace(",", " "),
    "gzip": gzip.compress(CSV.encode(), mtime=0),
    "zip": zipped(CSV),
    "sep line": "sep=;\n" + CSV.replace(",", ";"),
    "titles": 'Offers, "all" of them\n"two\nlines"\npremium,EUR\n\n' + CSV,
    "footer": CSV + "\nExported by the warehouse\n",
    "joined files": CSV.replace("22,", ",".join(HEADER) + "\n22,"),
    "trailing delimiters": CSV.replace("yes\n", "yes,\n").replace("no\n", "no,\n"),
    "empty rows": CSV.replace("no\n", "no\n\n  \n,,,,\n"),
    "stray quotes": CSV.replace("bought", "bought,tv").replace("yes", 'yes,32" set').replace("no\n", "no,\n"),
    "index column": "".join(f"{i or ''},{line}\n" for i, line in enumerate(CSV.splitlines())),
    "german": GERMAN.encode("cp1252"),
    "american": AMERICAN,
}


@pytest.mark.parametrize("name", FILES)
def test_text_files(tmp_path, name):
    assert_clean(read_log(saved(tmp_path, FILES[name]), spec()))


def test_frames_and_parquet(tmp_path):
    frame = pl.DataFrame(ROWS, schema=HEADER, orient="row")
    frame.write_parquet(tmp_path / "log[1].parquet")
    plain = pd.DataFrame(ROWS, columns=HEADER)
    typed = plain.assign(start=pd.to_datetime(plain.start, utc=True), bought=plain.bought == "yes")
    typed = typed.astype({"age": "Int64", "region": "category", "bought": "boolean"})
    for source in (frame, frame.lazy(), tmp_path / "log[1].parquet", plain, typed, typed.set_index("age")):
        assert_clean(read_log(source, spec()))


def test_gaps_in_pandas_columns():
    columns = {"a": pd.array([1, None, 3], "Int64"), "b": ["u", None, "v"], "c": pd.Categorical([7, 9, 7])}
    log = read_log(
        pd.DataFrame({"p": [1, 2, 3], "y": [0, 1, 1], **columns}), LogSpec("p", "y", list(columns))
    )
    assert log.schema.feature_names == ["a", "b[v]", "b[(missing)]", "c[9]"]
    assert log.x.tolist() == [[1, 0, 0, 0], [2, 0, 1, 1], [3, 1, 0, 0]]


def test_workbook_finds_its_sheet_and_header(tmp_path):
    table = [["Offers"], [], HEADER, *ROWS[:2], [], *ROWS[2:], ["Total", None, None, 2033.85]]
    log = read_log(book(tmp_path, {"Notes": [["Read me"]], "Empty": [], "Data": table}, (2, 1)), spec())
    assert_clean(log)
    assert log.rows.tolist() == [6, 7, 9, 10]
    assert any("'Data'" in notice for notice in log.notices)


def test_several_sheets_that_fit_need_a_choice(tmp_path):
    path = book(tmp_path, {"2023": [HEADER, *ROWS[:2]], "2024": [HEADER, *ROWS]})
    with pytest.raises(DataError, match=r"'2023', '2024'.*data\.sheet"):
        read_log(path, spec())
    assert_clean(read_log(path, spec(sheet=2024)))
    assert_clean(read_log(path, spec(sheet=2)))
    with pytest.raises(DataError, match="not in the workbook"):
        read_log(path, spec(sheet="2025"))


def test_number_cells_among_text_cells_keep_their_value(tmp_path):
    cells = [1.234, "1.224,50 €", "1.500", 310.25]
    path = book(tmp_path, {"A": [["p", "y"], *([cell, 1] for cell in cells)]})
    for decimal in (None, "comma"):
        assert read_log(path, LogSpec("p", "y", decimal=decimal)).price.tolist() == [
            1.234,
            1224.5,
            1500,
            310.25,
        ]


def test_row_numbers_are_the_files(tmp_path):
    assert read_log(saved(tmp_path, GERMAN), spec()).rows.tolist() == [4, 5, 7, 8]
    assert_clean(read_log(saved(tmp_path, GERMAN), spec(header_row=3, delimiter="semicolon")))


@pytest.mark.parametrize(("name", "page"), [("Москва", "cp1251"), ("Łódź", "cp1250"), ("北京市", "gbk")])
def test_a_code_page_that_changes_a_name_is_not_guessed(tmp_path, name, page):
    path = saved(tmp_path, CSV.replace("Zürich", name).encode(page))
    with pytest.raises(DataError, match=r"row 2 of 'region'.*data\.encoding"):
        read_log(path, spec())
    log = read_log(path, spec(encoding=page))
    assert name in log.segments["region"][0]
    assert log.schema.encode(path).x.tolist() == log.x.tolist()
    assert read_log(path, LogSpec("premium", "bought", "age")).x[:, 0].tolist() == [34, 51, 22, 40]


def test_a_column_name_settles_the_code_page(tmp_path):
    path = saved(tmp_path, "цена,y,город\n5,1,Омск\n6,0,Тула\n".encode("cp1251"))
    assert read_log(path, LogSpec("цена", "y", "город")).schema.feature_names == ["город[Тула]"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (",".join(HEADER), "no rows"),
        (CSV.replace("310.25", "1,310.25"), "Row 3 has 6 cells"),
        (CSV.replace("south", '"south'), "Row 4 has a quotation mark"),
        (CSV.replace("premium", "premum"), "Did you mean 'premum'"),
        (CSV.replace("start", "premium"), "more than one column"),
        (gzip.compress(CSV.encode(), mtime=0)[:-20], "cut short"),
        (b"PAR1\x00\x00 and no more", "cannot be read"),
        (b"\xd0\xcf\x11\xe0 and no more", "workbook cannot be opened"),
        (bytes(range(256)) * 4, "not text"),
    ],
    ids=lambda value: value if isinstance(value, str) and 0 < len(value) < 28 else "file",
)
def test_broken_files_are_named(tmp_path, content, message):
    with pytest.raises(DataError, match=message):
        read_log(saved(tmp_path, content), spec())


def test_sources_that_are_no_file(tmp_path):
    for source, message in [
        (tmp_path / "no.csv", "does not exist"),
        (tmp_path, "folder"),
        (np.ones(3), "frame"),
    ]:
        with pytest.raises(DataError, match=message):
            read_log(source, spec())


def test_a_short_row_is_a_warning(tmp_path):
    log = read_log(saved(tmp_path, "p,y,a\n1,0,5\n2,1\n3,1,7\n"), LogSpec("p", "y", "a"))
    assert "row 3" in log.warnings[0]


def test_a_level_called_total_is_kept(tmp_path):
    assert len(read_table(saved(tmp_path, "cover,p\nTotal,1\nBasic,2\nTotal,3\n"))) == 3


def test_limits(tmp_path, monkeypatch):
    with pytest.raises(DataError, match="Too many columns"):
        read_table(saved(tmp_path, ",".join(f"c{i}" for i in range(5_001))))
    with xlsxwriter.Workbook(tmp_path / "far.xlsx") as file:
        sheet = file.add_worksheet()
        sheet.write(0, 0, "p")
        sheet.write(200_000, 600, 1)
    with pytest.raises(DataError, match="cells in a worksheet"):
        read_table(tmp_path / "far.xlsx")
    monkeypatch.setattr(sources, "MAX_BYTES", 10_000)
    monkeypatch.setattr(sheets, "MAX_BYTES", 10_000)
    packed = [
        saved(tmp_path, gzip.compress(CSV.encode() * 99), "a.gz"),
        saved(tmp_path, zipped(CSV * 99), "a.zip"),
    ]
    for path in [*packed, book(tmp_path, {"A": [HEADER, *ROWS]})]:
        with pytest.raises(DataError, match="unpacked"):
            read_table(path)
    monkeypatch.setattr(delimited, "MAX_ROWS", 3)
    with pytest.raises(DataError, match="Too many rows"):
        read_table(saved(tmp_path, CSV))


def test_an_empty_column_in_a_sheet_is_not_logged(tmp_path, caplog):
    table = read_table(book(tmp_path, {"A": [["p", "note", "y"], [1, None, 0]]}))
    assert (table.frame.rows(), caplog.records) == ([(1, None, 0)], [])
