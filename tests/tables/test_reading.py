import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchdase as td
from torchdase._files.tables.writing import write_table
from torchdase.errors import InputError

CLEAN = "speed,rule,café\n0.5,fifo,1234.5\n-1.25,spt,0.001\n2,fifo,1000000\n"
EXPECTED = pd.DataFrame(
    {"speed": [0.5, -1.25, 2], "rule": ["fifo", "spt", "fifo"], "café": [1234.5, 0.001, 1e6]}
)


def read(tmp_path, content, **options):
    (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
    return td.read_table(tmp_path / "table", **options)


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(name)
            for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("\n", "\n\n,,\n"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", " ").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Experiment 7, run on Monday\n\n" + CLEAN,
        "Results,,\n" + CLEAN,
        "# " + CLEAN.replace(",", " "),
        CLEAN.replace("1234.5", '"1,234.5"').replace("1000000", '"1,000,000"'),
        "speed;rule;café\n0,5;fifo;1.234,5\n−1,25;spt;0,001\n2;fifo;1 000 000\n",
        CLEAN.replace("1234.5", "1.2345D+03").replace("0.001", "1.0d-3"),
        EXPECTED.to_csv(),
        'speed rule café\n"1" 0.5 fifo 1234.5\n"2" -1.25 spt 0.001\n"3" 2 fifo 1e6\n',
    ],
)
def test_a_file_as_it_is_really_saved_reads_as_the_clean_one(tmp_path, content):
    pd.testing.assert_frame_equal(read(tmp_path, content), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        (CLEAN.encode("cp1252"), "Row 1 .*--encoding", {"encoding": "cp1252"}),
        ("a;b\n1,234;2\n", "'1,234' may have.*--decimal", {"decimal": ","}),
        ("a;b\n1.234;2\n", "'1.234' may have.*--decimal", {"decimal": "."}),
        ("1 2\n3 4\n", "no row of names.*--columns", {"columns": ["a", "b"]}),
        ("x,y\na,b\n1,2\n", "Rows 1 and 2.*--header-row", {"header_row": 2}),
        ("a\n1,5\n2,5\n", "Row 2 .*--delimiter", {"delimiter": ";"}),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(tmp_path, content, message, options):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)
    assert read(tmp_path, content, **options).iloc[0, 0] in (0.5, 1.234, 1, 1.5)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2\n\n3,oops\n5,6\n", "Row 4, column 'b'.*'oops'"),
        ("a,b\n1,5%\n2,7%\n3,8\n", "Row 4, column 'b'.*one unit"),
        ("a;b\n1.5;2\n2.5;2,5\n", "Row 3, column 'b'"),
        ("a,b\n1,2\n3\n4,5\n", "Row 3 .* 1 cells"),
        ("a,a\n1,2\n", "several columns named 'a'"),
        ("", "no rows"),
        (b"PK\x03\x04junk", "workbook"),
    ],
)
def test_a_bad_cell_is_named(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_workbooks_with_titles_and_several_sheets(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as writer:
        pd.DataFrame(["Results"]).to_excel(writer, sheet_name="runs", header=False, index=False)
        EXPECTED.to_excel(writer, sheet_name="runs", startrow=2, startcol=1)
        EXPECTED.to_excel(writer, sheet_name="other")
    with pytest.raises(InputError, match="--sheet"):
        td.read_table(tmp_path / "book.xlsx")
    pd.testing.assert_frame_equal(td.read_table(tmp_path / "book.xlsx", sheet="runs"), EXPECTED)


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(10**9)
    with pytest.raises(InputError, match="100 MB"):
        td.read_table(tmp_path / "huge.csv")


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_exported_text_is_no_formula_and_comes_back(tmp_path, suffix):
    table = pd.DataFrame({"=name": ["=1+1", "@a", "-b", "+c"], "y": [-1.5, 2, 3, 4]})
    path = tmp_path / f"out{suffix}"
    write_table(table, path)
    if suffix == ".csv":
        assert all(line[0] == "'" for line in path.read_text().splitlines())
    else:
        assert {cell.data_type for cell in openpyxl.load_workbook(path).active["A"]} == {"s"}
    pd.testing.assert_frame_equal(td.read_table(path), table)


NUMBERS = st.floats(-1e9, 1e9) | st.integers(-(10**7), 10**7).map(lambda n: n / 1000)


@given(
    st.lists(st.tuples(NUMBERS, NUMBERS), min_size=1, max_size=6),
    st.sampled_from([",.", ";,", ";.", "\t,", "\t.", " .", " ,"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["", "My runs\n\n", "\n\n"]),
)
def test_numbers_are_read_exactly_or_the_doubt_is_named(
    tmp_path_factory, rows, marks, encoding, title
):
    text = title + pd.DataFrame(rows, columns=["a", "b"]).to_csv(
        sep=marks[0], decimal=marks[1], index=False
    )
    folder = tmp_path_factory.mktemp("table")
    try:
        found = read(folder, text.encode(encoding))
    except InputError as error:
        found = str(error)
    if isinstance(found, str):
        assert "--" in found
        options = {"delimiter": marks[0], "decimal": marks[1], "header_row": 1 + title.count("\n")}
        found = read(folder, text.encode(encoding), **options)
    assert np.array_equal(found, rows)


@given(st.binary(max_size=40) | st.text('a1,;."\n \t#', max_size=30).map(str.encode))
def test_any_bytes_give_a_table_or_a_clear_error(tmp_path_factory, content):
    try:
        found = read(tmp_path_factory.mktemp("table"), content)
    except InputError as error:
        found = str(error)
    assert len(found) > 0


def test_a_sheet_of_notes_and_full_width_digits_need_no_option(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as writer:
        pd.DataFrame(["Made in 2025", "by the night shift"]).to_excel(
            writer, sheet_name="Read me", header=False, index=False
        )
        pd.DataFrame({"a": ["１．５", 2], "y": [3, "－４"]}).to_excel(writer, index=False)
    assert td.read_table(tmp_path / "book.xlsx").to_numpy().tolist() == [[1.5, 3], [2, -4]]
