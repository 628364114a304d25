import numpy as np
import pytest

from jaxrb._common.checks import InputError
from jaxrb._files import csv_numbers
from jaxrb._files.policies import read_policies

COLUMNS = ("x2", "y2")
POLICIES = np.array([[1.5, -2.0], [30.0, 0.25]])


@pytest.fixture
def read(tmp_path):
    def read(content, columns=COLUMNS, encoding="utf-8"):
        path = tmp_path / "policies"
        if isinstance(content, str):
            path.write_bytes(content.encode(encoding))
        else:
            with path.open("wb") as file:
                np.save(file, content)
        return read_policies(path, columns)

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "content",
    [
        "x2,y2\n1.5,-2\n30,0.25\n",
        "1.5, -2\r\n3e1, .25",
        "1,5;-2\n30;0,25",
        "1,5 -2\n  30 \t 0,25 ",
        "X2\tY2\n1,5\t\u22122\n30\t0,25",
        '"x2","y2"\n"1,5","-2"\n"30","0,25"',
        "sep=|\nx2|y2\n1.5|-2\n30|0.25",
        'case, Y2 ,X2,note\nrun #1,-2,1.5,"a,\nb"\nb;c,0.25,30,',
        ",x2,y2\n0,1.5,-2\n1,30,0.25",
        "#,x2,y2\n0,1.5,-2\n1,30,0.25",
        "Policies, 2 of them\n\nx2;y2;\n1.5;-2;\n;;\n30;0.25;\n",
        '# a "comment\nx2,y2 # names\n1.5,-2 # good, really\n#9,9\n\n30,0.25',
        "# y2 x2\n-2,1.5\n0.25,30",
    ],
)
def test_csv_as_people_write_it(read, content, encoding):
    np.testing.assert_array_equal(read(content, encoding=encoding), POLICIES, strict=True)


def test_one_column_with_decimal_commas(read):
    assert read("x\n1,5\n2", ["x"]).tolist() == [[1.5], [2.0]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x2,y2\n1,2\n\n3,nan", "line 4: y2 must be a finite number, got 'nan'"),
        ("1,2\n1e999,4", "line 2: x2 .* '1e999'"),
        ("x2,y2\n,2", "line 2: x2 .* ''"),
        ("x2,y2\n1_0,2", "line 2: x2 .* '1_0'"),
        ("x2,y2\n#N/A,2\n1,2", "line 2: x2 .* '#N/A'"),
        ("x2;y2\n1.234,5;2", "line 2: x2 .* '1.234,5'"),
        ("x2;y2\n1,234;2", "line 2: '1,234' is ambiguous"),
        ("x2;y2\n1;2\n1.234;2", "line 3: '1.234' is ambiguous"),
        ("x2;y2\n1,5;2\n1.234;2", "line 3: '1.234' has another decimal mark"),
        ("x2,y2\n1,5,2,5", "line 2: expected 2 fields, got 4"),
        ("x2,y2,z\n1,2,3\n1,2", "line 3: expected 3 fields, got 2"),
        ('x2,y2,z\n1,2,"open\n3,4,z', "line 2: cannot split"),
        ("id,x2,y2\n#1,2,3", "line 2: .*comment or a labelled row"),
        ("id,x2,y2\na,1,2\nTotal,1,2", "line 3: 'Total' looks like"),
        ("0,1,2\n1,3,4", "line 1: expected a header or the 2 numbers"),
        ("1,oops\n3,4", "line 1: '1,oops' is neither"),
        ("x2,y3\n1,2", "line 1: .*lacks y2"),
        ("# y2,x\n1,2", "line 1: .*lacks x2"),
        ("x2,y2,X2\n1,2,3", "line 1: .*'x2' twice"),
        ("x2,y2\n", "no policies"),
        ("", "no policies"),
        (np.zeros((2, 3)), r"shape \(n, 2\).* got \(2, 3\)"),
        (np.zeros((0, 2)), "no policies"),
        (np.zeros((1, 2), complex), "real numbers"),
        (np.array([[1, None]]), "not a complete .npy file of numbers"),
        (np.array([[1, 2], [3, np.inf]]), "row index 1: y2 must be finite"),
    ],
)
def test_errors_give_the_place_and_value(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_values_and_marks_carry_across_batches(read, monkeypatch):
    monkeypatch.setattr(csv_numbers, "_BATCH_ROWS", 2)
    policies = np.random.default_rng(0).normal(size=(6, 2))
    content = "\n".join(f"{x!r};{y!r}" for x, y in policies.tolist())
    np.testing.assert_array_equal(read(content), policies)
    assert read("1,234;1\n2;2\n0,5;3")[0, 0] == 1.234
    with pytest.raises(InputError, match="line 7: '1,5' has another decimal mark"):
        read(content + "\n1,5;2")


@pytest.mark.parametrize("stored", [POLICIES, POLICIES.astype(">f4", order="F"), np.array([1, 2])])
def test_npy(read, stored):
    np.testing.assert_array_equal(read(stored), np.atleast_2d(stored).astype(float), strict=True)


def test_truncated_archived_and_missing_files(tmp_path):
    np.save(tmp_path / "cut.npy", POLICIES)
    (tmp_path / "cut.npy").write_bytes((tmp_path / "cut.npy").read_bytes()[:-4])
    np.savez(tmp_path / "many.npz", POLICIES)
    for name, message in [("cut.npy", "complete"), ("many.npz", "archive"), ("no", "cannot read")]:
        with pytest.raises(InputError, match=message):
            read_policies(tmp_path / name, COLUMNS)
