import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ratestudy as rs
from ratestudy.records.layout import Layout
from ratestudy.records.record import load_record

pytestmark = pytest.mark.usefixtures("as_the_command")

CLEAN = "time,y\n0.125,0.5\n0.25,-0.25\n0.375,1.5\n0.5,1\n"
INCREMENTS = [0.5, -0.75, 1.75, -0.5]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(folder, content, d2=1, increments=False, epsilons=()):
    path = folder / "record.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_record(path, d2, Layout(increments), epsilons).observed


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        EUROPEAN,
        f"sep=;\nMessung März, Lauf 3;\n;\n{EUROPEAN};\n".encode("cp1252"),
        f"Run 7, 20 December 2026\n\n{CLEAN}".replace("\n0.375", "\n\n,\n0.375"),
        f"2026\n{CLEAN}# end\n",
        CLEAN.replace("time,y", " Time (s) , Y "),
        CLEAN.replace("time,y\n", ""),
        CLEAN.replace("time,y", "seconds,reading"),
        CLEAN.replace(",", "   "),
        CLEAN.replace("-", "−"),
        '"time","y"\n"0,125","0,5"\n"0,25","-0,25"\n"0,375","1,5"\n"0,5","1"\n',
        ",x,y,t\n0,9,10,0\n1,9,10.5,0.125\n2,9,9.75,0.25\n3,,11.5,0.375\n4,9,11,0.5\n",
        CLEAN.replace("0.125", "0.13").replace("0.375", "0.38"),
    ],
)
def test_files_as_people_save_them(content, tmp_path):
    observed = read(tmp_path, content)
    assert observed.epsilon == 0.125 and observed.increments[:, 0].tolist() == INCREMENTS


def test_increments_and_sensors_by_name(tmp_path):
    observed = read(tmp_path, "t,dy2,dy1\n0.3,1,2\n0.6,3,4\n0.9,5,6\n", 2, increments=True)
    assert observed.epsilon == 0.3 and observed.increments.tolist() == [[2, 1], [4, 3], [6, 5]]


@given(
    st.sampled_from([1 / 3, 1 / 64, 0.07, 1 / 252, 2**-10]),
    st.integers(30, 400),
    st.sampled_from([".4f", ".6f", ".5g", ".17g"]),
)
def test_rounded_times_give_the_exact_spacing(tmp_path_factory, epsilon, steps, rounding):
    rows = "".join(f"{k * epsilon:{rounding}},{k}\n" for k in range(1, steps + 1))
    assert read(tmp_path_factory.mktemp("times"), rows, epsilons=[2**-10]).epsilon == epsilon


@given(st.integers(5, 60), st.data(), st.sampled_from([0.1, 1 / 64, 1]))
def test_no_rounding_hides_a_missing_row(tmp_path_factory, steps, data, epsilon):
    missing = data.draw(st.integers(2, steps - 1))
    times = np.delete(np.arange(1, steps + 1), missing - 1) * epsilon
    with pytest.raises(rs.InputError, match=f"line {missing}: a gap"):
        read(tmp_path_factory.mktemp("gap"), "".join(f"{t:.3g},0\n" for t in times))


@pytest.mark.parametrize(
    "content, message",
    [
        (CLEAN.replace("0.375", "0.350"), "line 4: uneven spacing"),
        (CLEAN.replace("0.375", "0.25"), "line 4: time 0.25 does not come after"),
        (CLEAN.replace("-0.25", ""), 'line 3: the cell in column "y" is empty'),
        (CLEAN.replace("0.125,0.5", "0.125,"), 'line 2: the cell in column "y" is empty'),
        (CLEAN.replace("0.125,0.5", ",0.5"), 'line 2: the cell in column "time" is empty'),
        (CLEAN.replace("1.5", "NaN"), "line 4: 'NaN' in column"),
        (CLEAN.replace("1.5", "1e999"), "line 4: holds a number that is too large"),
        (CLEAN.replace("1.5", "1,5"), "line 4: has 3 cells"),
        (EUROPEAN.replace("1,5", "1.500"), "line 4: '1.500' and '0,125' mix"),
        ("t;y\n1;1,500\n2;2,250\n", "line 2: the comma in '1,500' may mark"),
        (CLEAN.replace("y", "dy"), "pass --increments"),
        ("t,y1,y2\n1,2,3\n", "has 1 sensor"),
        ("t,x\n1,2\n", "has 1 sensor"),
        ("t,y\n2,1\n4,1\n", r"epsilon must be in \(0, 1\]"),
        ("t,y\n0,1\n", "no observation after time 0"),
        ("", "holds no rows"),
    ],
)
def test_faults_are_named_with_their_line(content, message, tmp_path):
    with pytest.raises(rs.InputError, match="record.csv.*" + message):
        read(tmp_path, content)
