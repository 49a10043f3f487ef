"""An ambiguous or damaged file gets a message with the row, the column and the cause."""

import io
import zipfile

import pytest
from counts_files import CLEAN, assert_same_model, lines, read, refusal

HEAD = "projection,counts\nHH,500\nHV,20\n"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (HEAD + "VV,\n", "row 4, column 2 ('counts'): the cell is blank"),
        (HEAD + "VV\n", "row 4, column 2 ('counts'): the cell is blank"),
        ("projection,counts\nVV,\nHH,5\nHV,2", "row 2, column 2 ('counts'): the cell is blank"),
        ("VV,\nHH,5\nHV,2", "row 1, column 2: the cell is blank"),
        ("VV,n/a\nHH,5\nHV,2", "row 1, column 2: 'n/a' is not a number"),
        ("VV,Error\nHH,5\nHV,2", "row 1, column 2: 'Error' is not a number"),
        ("HQ,7\nHH,5\nHV,2", "row 1, column 1: 'HQ' is not a label"),
        (",H,V,D\nH,1,2,3\nV,4,,6\nD,7,8,9", "row 3, column 3 ('V'): the cell is blank"),
        (",H,V,D\nH,1,2,\nV,4,5,\nD,7,8,", "row 2, column 4 ('D'): the cell is blank"),
        ("label time counts\nHH 1 5\nHV 2\nVV 1 7", "row 3, column 3: the row has 2 cells"),
        (HEAD + "VV,NaN\n", "row 4, column 2 ('counts'): 'NaN' is not a number"),
        (HEAD + "VV,-3\n", "row 4, column 2 ('counts'): a count cannot be -3"),
        (HEAD + "VV,1e300\n", "beyond the limit"),
        (HEAD + "VV,34,749\n", "row 4, column 3: the row has 3 cells"),
        (HEAD + "VV 700\n", "row 4, column 1 ('projection'): 'VV 700' is not a label"),
        (HEAD + ",700\n", "row 4, column 1 ('projection'): the label is blank"),
        (HEAD + "#N/A,700\n", "row 4, column 1 ('projection'): '#N/A' is not a label"),
        ("projection,counts\nH,5\nV,2\n-,4", "row 4, column 1 ('projection'): '-' is not"),
        (HEAD + "V,700\n", "row 4, column 1 ('projection'): 'V' does not have 2 letters"),
        (HEAD + "ZZ,700\n", "row 4, column 1 ('projection'): the basis ZZ needs a count for each"),
        ('label,counts,notes\nHH,5,"\nHV,2,\nVV,7,"\n', "row 2: a cell runs on"),
        ("HH;34.749\nHV;324\n", "row 1, column 2: '34.749' is 34.749 if"),
        ("HH;34,5\nHV;32.5\n", "row 1, column 2: '34,5' calls for a decimal comma"),
        ("label,counts,time\nHH,5,0\nHV,2,1", "row 2, column 3 ('time'): a counting time cannot"),
        ("label,counts,time\nHH,5,1700000000\n", "too long for a counting time"),
        ("label,counts,coincidences\nHH,5,6\n", "both seem to hold the counts"),
        ("label,total counts,power\nHH,5,3.1\n", "does not say which column holds the counts"),
        ("HH,5,6\nHV,7,8\n", "does not say which column holds the counts"),
        ("basis,c00,c01,c11\nZZ,1,2,3\n", "needs exactly c00, c01, c10, c11"),
        ("basis,c00,c01,c10,c11\nZ,1,2,3,4\n", "'Z' does not have 2 letters"),
        ("label,count rate\nHH,5\n", "holds rates, and error bars need counts"),
        ("name,HH,HV\ncounts,5,6\ntime,1,2\n", "its rows differ in kind"),
        ("1,2,3,4,5,6\n" * 6, "A grid needs its letters"),
        ("mean_photons,n0,n2\n1,5,6\n", "without a gap"),
        ("basis,c0,c1\nDark,1,2\n", "only a dark row"),
        ("HHHHHHH,5\n", "6 qubits"),
        ("projection,counts\n", "holds no counts"),
        ("", "is empty"),
        ('{"HH": 5, "HH": 6}', "given twice"),
        ('{"HH": null, "HV": 6}', "the cell is blank"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "old .xls workbook"),
    ],
)
def test_message(tmp_path, text, expected):
    message = refusal(tmp_path, text)
    assert "counts.csv" in message
    assert expected in message


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (HEAD + "VV,7.5\n", "not whole numbers, such as 7.5 for VV"),
        (HEAD + "HH,490\n", "HH is in 2 rows and HV in 1"),
        (HEAD + HEAD, "header comes again in row 4"),
        (HEAD + "#VV,700\n", "Row 4 ('#VV 700') was skipped"),
        (HEAD + "laser tripped\n", "Row 4 ('laser tripped') was skipped"),
        ("label,counts,pump\nHH,5,3.1\n", "Not used: column 3 ('pump')"),
        ("label,counts,time\nHH,5,12:03:11\n", "Not used: column 3 ('time')"),
        ("label,counts,NA,trials\nHH,5,,n/a\nHV,5,9,1", "Not used: column 3 ('NA'), column 4"),
        ("label,p0\nHH,5\n", "counts were taken from column 2"),
        ("label,Zählungen\nHH,5\n", "counts were taken from column 2"),
        ("links,rechts,counts\nH,V,5\n", "column 1 ('links') was taken for the first qubit"),
        (lines("{label},{n},{i}.5", "label,counts,time"), "rises from each row to the next"),
        ("label,counts,singles_a\nHH,5,900\n", "singles in column 3"),
    ],
)
def test_warning(tmp_path, text, expected):
    (warning,) = read(tmp_path, text).origin.warnings
    assert expected in warning


def test_digit_grouping(tmp_path):
    commas = lines('{label},"{n:,}"', "projection,counts")
    points = lines("{label};{n:,}", "projection;counts").replace(",", ".")
    assert_same_model(read(tmp_path, commas), CLEAN)
    assert_same_model(read(tmp_path, points, decimal="comma"), CLEAN)
    assert read(tmp_path, points, decimal="point").counts.max() < 1000


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"decimal": "dot"}, "decimal must be one of point, comma"),
        ({"live_time_s": -1}, "live_time_s must be a number above 0"),
        ({"columns": "cuonts=2"}, "--columns cannot use 'cuonts=2'"),
        ({"columns": "counts=CC"}, "has no column 'CC'"),
        ({"sheet": "Data"}, "--sheet does not apply"),
        ({"plates": "qwp,hwp"}, "--plates does not apply"),
        ({"half_window_ps": 500}, "has no times"),
        ({"half_window_ps": 500, "live_time_s": 1}, "lacks the singles"),
    ],
)
def test_an_option_is_never_ignored(tmp_path, options, expected):
    assert expected in refusal(tmp_path, HEAD, **options)


def test_limits(tmp_path):
    assert "200,000 rows" in refusal(tmp_path, "H,1\n" * 200_001)
    assert "5,000 columns" in refusal(tmp_path, "H" + ",1" * 5_001)
    assert "5,000 columns" in refusal(tmp_path, "H" + " 1" * 300_000)
    assert "nested deeper" in refusal(tmp_path, '{"a":' * 5_000 + "1" + "}" * 5_000)
    assert "limit in dimension 64" in refusal(tmp_path, "HHHHHH,1\n" * 12_300)


def test_a_zip_bomb_is_refused_unopened(tmp_path):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as bomb:
        bomb.writestr("xl/workbook.xml", "<workbook/>")
        bomb.infolist()[0].file_size = 10**9
    assert "unpacks to more than the limit" in refusal(tmp_path, buffer.getvalue())
    assert "damaged or cut short" in refusal(tmp_path, buffer.getvalue()[:-30])
