import gzip

import numpy as np
import pytest

from hodlr._files.read import read_matrix

EXPECTED = np.array([[1.5, -2.0, 300.0], [0.25, 5.0, -0.06]])
PLAIN = "1.5,-2,300\n0.25,5,-0.06\n"


@pytest.fixture
def read(tmp_path):
    def read(content, decimal=None):
        path = tmp_path / "m.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_matrix(str(path), decimal)

    return read


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.rstrip(),
        *(
            PLAIN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        ("Größe\n" + PLAIN).encode("cp1252"),
        gzip.compress(PLAIN.encode(), mtime=0),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("\n", "\n\n,,\n"),
        PLAIN.replace("\n", ",,\n"),
        PLAIN.replace(",", ", "),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", ";"),
        PLAIN.replace("-", "\u2212"),
        "sep=;\n1,5;-2;300\n0,25;5;-0,06\n",
        "1,5\t-2\t300\n0,25\t5\t-0,06\n",
        "1,5 -2 300\n0,25 5 -0,06\n",
        '"1,5","-2","300"\n"0,25","5","-6,0E-2"\n',
        "   1.5D+00  -2.0d0   3.0D+02\n   2.5D-01   5.0D+00  -6.0D-02\n",
        "Stiffness of run 12, May\na,b,c\n" + PLAIN,
        "a,b,c\n-,-,-\n" + PLAIN,
        "a,b,c,note\n" + PLAIN.replace("\n", ",checked\n"),
        "A =\n\n  1.5 -2 300\n  .25 +5 -.06\n",
        f"```csv\n{PLAIN}```\n",
        "# from numpy\n% from MATLAB\n" + PLAIN,
        ",0,1,2\n0,1.5,-2,300\n1,0.25,5,-0.06\n",
        '"","V1","V2","V3"\n"1",1.5,-2,300\n"2",0.25,5,-0.06\n',
        "name,x,y,z\nfirst,1.5,-2,300\nsecond,0.25,5,-0.06\n",
        ",,,\n,1.5,-2,300\n,0.25,5,-0.06\n",
    ],
)
def test_every_spelling_gives_the_same_matrix(read, content):
    result = read(content)
    assert result.dtype == np.float64
    np.testing.assert_array_equal(result, EXPECTED)


@pytest.mark.parametrize(
    "content",
    [
        "1+2i,-3.5i\n4,5-0.1i\n",
        " (1+2j)  (0-3.5j)\n (4+0j) (5+-1e-1j)\n",
        "1.0 + 2.0i   0 - 3.5i\n4.0 + 0.0i   5.0 - 0.1i\n",
        "1+2i;-3,5i\n4;5-0,1i\n",
    ],
)
def test_complex_numbers(read, content):
    np.testing.assert_array_equal(read(content), [[1 + 2j, -3.5j], [4, 5 - 0.1j]])


def test_thousands_separators(read):
    assert read("1.234,5;2.000\n").tolist() == [[1234.5, 2000]]
    assert read('"1,234.5",2.000\n').tolist() == [[1234.5, 2]]
    with pytest.raises(ValueError, match=r"'2\.5' is not a number"):
        read("1.234,5;2.5\n")


@pytest.mark.parametrize("group", [" ", "\xa0", "\u202f", "\u2009", "'", "\u2019"])
@pytest.mark.parametrize("mark", ".,")
@pytest.mark.parametrize("row", ["{};{}\n", "{}\t{}\n", '"{}","{}"\n'])
def test_digits_grouped_by_spaces_or_apostrophes(read, group, mark, row):
    content = "a b\n" + row.format("1_250#500", "-12_000_000") + row.format("3", "999#125")
    content = content.replace("_", group).replace("#", mark)
    assert read(content).tolist() == [[1250.5, -12e6], [3, 999.125]]


def test_no_break_spaces_group_digits_unless_they_separate_numbers(read):
    assert read("1\xa0250,5 2\n3 4\xa0000\n".encode("cp1252")).tolist() == [[1250.5, 2], [3, 4000]]
    assert read("1\xa0250.5,2\xa0000\n").tolist() == [[1250.5, 2000]]
    assert read("1\xa0250\n3\xa04\n").tolist() == [[1, 250], [3, 4]]


def test_one_number_and_one_column(read):
    assert read("7").tolist() == [[7]]
    assert read("x\n1.5\n2\n").tolist() == [[1.5], [2]]
    assert read("1,5\n2,5\n", ",").tolist() == [[1.5], [2.5]]


@pytest.mark.parametrize(
    ("content", "as_point", "as_comma"),
    [
        ("1,234\t2\n3\t4\n", 1234, 1.234),
        ("1.234;2\n3;4\n", 1.234, 1234),
        ('"1,234",2\n3,4\n', 1234, 1.234),
    ],
)
def test_ambiguous_mark_is_refused_until_named(read, content, as_point, as_comma):
    with pytest.raises(ValueError, match=r"line 1.*decimals or thousands.*--decimal"):
        read(content)
    assert read(content, ".").tolist() == [[as_point, 2], [3, 4]]
    assert read(content, ",").tolist() == [[as_comma, 2], [3, 4]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no numbers"),
        ("a,b\n", "no numbers"),
        ("1,2\n3\n", "Line 2 has 1 numbers, but line 1 has 2"),
        ("1,,2\n3,4,5\n", "Line 1, column 2: the cell is empty"),
        ("1\t\t2\n3\t4\t5\n", "Line 1, column 2: the cell is empty"),
        ("l,2\n3,4\n", "Line 1, column 1: 'l' is not a number"),
        ("1,2\n3,4x\n", "Line 2, column 2: '4x' is not a number"),
        ("#DIV/0!,2\n3,4\n", "'#DIV/0!' is not a number"),
        ("NA,NA\n3,4\n", "'NA' is not a number"),
        ("1 25,5;2\n", "'1 25,5' is not a number"),
        ("1234 567;2\n", "'1234 567' is not a number"),
        ("1 250'000;2\n", "is not a number"),
        ("1_0,2\n", "'1_0' is not a number"),
        ("1,2\nNaN,4\n", "Line 2 contains NaN"),
        ("1.0e+03 *\n1 2\n3 4\n", r"'\*' is not a number"),
        ("1.5;2,5\n3;4\n", "Both a point.*and a comma"),
        (b"\x89PNG\r\n\x1a\n\0\0", "neither text nor"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:-9], "truncated"),
    ],
)
def test_faults_are_named(read, content, message):
    with pytest.raises(ValueError, match=rf"m\.csv: .*{message}"):
        read(content)
