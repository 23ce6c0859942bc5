"""Text files as people save them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import relative, shot_table, write_workflow

import cem_pipeline as cem
from cem_pipeline.inputs.field_files import read_field_file
from cem_pipeline.inputs.position_files import read_positions
from cem_pipeline.inputs.readers.common import ReadOptions
from cem_pipeline.inputs.wavelet_files import read_wavelet

VALUES = np.array([[0.0, 1500.25], [0.125, -2.5], [0.75, 3e-5], [1.0, 4.0]])


def read_grid(path, **options):
    return read_field_file(path, "text", ReadOptions(**options)).values


@st.composite
def saved_table(draw, header):
    separator, decimal = draw(
        st.sampled_from(
            [(",", "."), (", ", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), ("  ", "."), (" ", ",")]
        )
    )
    style = draw(st.sampled_from(["{!r}", "{:.8e}", "{:+.8E}", "fortran"]))

    def spell(value):
        return (f"{value:.8E}".replace("E", "D") if style == "fortran" else style.format(value)).replace(".", decimal)

    rows = [[draw(st.sampled_from([str.lower, str.upper]))(name) for name in header]] if header else []
    rows += [list(map(spell, row)) for row in VALUES.tolist()]
    quote, tail = draw(st.sampled_from(["", '"'])), draw(st.sampled_from(["", separator, " "]))
    lines = [separator.join(quote + cell + quote for cell in row) + tail for row in rows]
    lines.insert(draw(st.integers(0, len(lines))), draw(st.sampled_from(["", separator, "# a remark"])))
    title = draw(st.sampled_from([[], ["Modèle de vitesse, survey of 2024", ""]]))
    text = draw(st.sampled_from(["\n", "\r\n", "\r"])).join(title + lines)
    return text.encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("text") / "table.csv"


@given(st.one_of(saved_table([]), saved_table(["a", "b"])))
def test_grids(path, content):
    path.write_bytes(content)
    np.testing.assert_array_equal(read_grid(path), VALUES)


@given(saved_table(["x", "y (m)"]))
def test_positions(path, content):
    path.write_bytes(content)
    found = read_positions(path, ("y", "x"), None, None)
    np.testing.assert_array_equal([found["x"], found["y"]], VALUES.T)


@given(st.one_of(saved_table([]), saved_table(["time", "value"])))
def test_wavelets(path, content):
    path.write_bytes(content)
    assert read_wavelet(path, None) == cem.Samples(*VALUES.T)


def test_a_wavelets_header_is_obeyed(path):
    path.write_text("amplitude,Time [ms]\n1,0\n2,500\n")
    assert read_wavelet(path, None) == cem.Samples([0, 0.5], [1, 2])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.5,2.5\n3.5,oops\n5.5,6.5", "line 2: 'oops' is not a number"),
        ("1.5,2.S,3.5\n4.5,5.5,6.5", "line 1: '2.S' is not a number"),
        ("1.5,,3.5\n3.5,,4.5", "column 2 is empty"),
        ("1.5,2.5\n#DIV/0!,4.5\n5.5,6.5", "line 2: '#DIV/0!'"),
        ("1.5 2.5\n3.5\n5.5 6.5", "line 2: there are 1 values"),
        ("1,500\t2,250\n1,750\t3,000", "decimal"),
        ("1.500;2.250\n1.750;3.000", "decimal"),
        (",1510,1520,1530\n1501,1511,1521,1531\n1502,1512,1522,1532", "line 1: the first cell is empty"),
        (",30,20,10\n0,5,6,7\n1,6,8,7", "line 1: the first cell is empty"),
        ("1.5;2,5\n3;4", "not a number"),
        ("x,y,value\n0,0,5\n1,1,6\n3,0,7", "lists points that do not lie on a regular grid"),
        ("x,y,value\n0,0,5\n0,1,6\n1,0,7\n0,1,8", "line 5 repeats"),
        ("x,y,vp,vs\n0,0,5,4\n0,1,6,4", r"several arrays \(vp, vs\)"),
        ("x,y,vp\n0,0,\n0,1,\n1,0,", "header does not fit its 2 columns"),
        ("x,y,vp\n0,0\n0,1,6", "line 2: a value is missing"),
        ("x,y,vp\n0,0,5\nnan,1,6", "line 3: the point's coordinates"),
        ("1.S\n2.5\n3.5", "line 1: '1.S' is not a number"),
        ("5,7\n6,9\n8,7\n19,23", "line 4: this row is a total"),
    ],
)
def test_faulty_or_ambiguous_grids_are_refused(path, text, message):
    path.write_text(text)
    with pytest.raises(cem.InputError, match=message):
        read_grid(path)


def test_spaces_may_group_thousands_between_other_delimiters(path):
    path.write_text("1\u00a0500,5;2\u202f250\n750;3 000,25", "utf-8")
    np.testing.assert_array_equal(read_grid(path), [[1500.5, 2250], [750, 3000.25]])


def test_decimal_settles_grouped_thousands(path):
    path.write_text("1.500;2.250\n1.750;3.000")
    np.testing.assert_array_equal(read_grid(path, decimal=","), [[1500, 2250], [1750, 3000]])
    np.testing.assert_array_equal(read_grid(path, decimal="."), [[1.5, 2.25], [1.75, 3]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.1,0.2\n0.3,0.4", r"header row.*columns = "),
        ("x (km),y\n1,2", "in km"),
        ("x_feet,y_feet\n1,2", r"in feet.*0\.3048 for metres"),
        ("x,y\nyards,yards\n1,2", r"in yards.*0\.9144 for metres"),
        ("x [rods of ours],y\n1,2", "in rods of ours"),
        ("station,x,y\nA,100,50\nB,200,50\nTotal,300,100", "line 4: this row is a total"),
        ("station,x,y\nA,100,50\nB,200,50\nMean:,150,50", "line 4: this row is a total"),
        ("x,y\n100,50\n200,50\n300,50\n600,150", "line 5: this row is a total"),
        ("x,y\n0,1,0,2", "more values"),
        ("x,y\n1,2\n3,", "missing"),
        ("# columns: x y z\n1 2 3", "one name for each column"),
    ],
)
def test_positions_are_never_guessed(path, text, message):
    path.write_text(text)
    with pytest.raises(cem.InputError, match=message):
        read_positions(path, ("y", "x"), None, None)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_workflow_in_any_encoding_and_letter_case(tmp_path, encoding):
    text = '# Modèle\r\n[Grid]\r\nExtent = { X = 2, Y = 1 }\r\ncells = { x = 4, y = 2 }\r\nMASS = "Lumped"\r\n\r\n'
    (tmp_path / "w.toml").write_bytes((text + '[MEDIUM]\r\nKappa = 3\r\n[boundary]\r\nY_min = "FREE"').encode(encoding))
    medium = cem.load_workflow(tmp_path / "w.toml").medium
    assert (medium.grid.extent, medium.mass, medium.boundary["y_min"], medium.kappa[0, 0]) == (
        (1, 2),
        "lumped",
        "free",
        3,
    )


def test_a_comma_before_a_space_parts_cells(path):
    path.write_text("1.500, 2.250, 3.125\n4.500, 5.250, 6.125")
    np.testing.assert_array_equal(read_grid(path), [[1.5, 2.25, 3.125], [4.5, 5.25, 6.125]])


@pytest.mark.parametrize(
    "header",
    [
        "time_ms,value",
        "t (ms),value",
        "time,value\nms,-",
        "time_msec,value",
        "Time [Milliseconds],v",
        "t in millisec,v",
    ],
)
def test_a_time_unit_is_found_wherever_it_stands(path, header):
    path.write_text(f"{header}\n0,1\n500,2\n")
    assert read_wavelet(path, None) == cem.Samples([0, 0.5], [1, 2])


def test_a_stray_time_unit_is_not_ignored(path):
    path.write_text("time ms amplitude\n0 1\n500 2\n")
    with pytest.raises(cem.InputError, match="mentions ms"):
        read_wavelet(path, None)


def test_a_row_of_units_under_the_positions_header(path):
    path.write_text("x,y\nkm,km\n1,2\n")
    with pytest.raises(cem.InputError, match="in km"):
        read_positions(path, ("y", "x"), None, None)
    assert read_positions(path, ("y", "x"), 1000.0, None) == {"y": [2000], "x": [1000]}


@given(st.one_of(saved_table([]), saved_table(["easting", "northing"])))
def test_positions_whose_columns_a_key_names(path, content):
    path.write_bytes(content)
    found = read_positions(path, ("z", "x"), None, None, ["x", "z"])
    np.testing.assert_array_equal([found["x"], found["z"]], VALUES.T)


@pytest.mark.parametrize(
    ("text", "columns", "message"),
    [
        ("1 100 50\n2 200 50", ["x", "z"], "has 3 columns, but columns names 2"),
        ("100 50\n200 50", ["x", "y"], "lacks the axis 'z'"),
        ("east (km),down (km)\n1,2", ["x", "z"], "in km"),
        ("east,down\nft,ft\n1,2", ["x", "z"], "in ft"),
        ("1OO,50\n200,50", ["x", "z"], "line 1: '1OO' is not a number"),
    ],
)
def test_named_columns_must_fit_the_file(path, text, columns, message):
    path.write_text(text)
    with pytest.raises(cem.InputError, match=message):
        read_positions(path, ("z", "x"), None, None, columns)


def test_positions_along_a_line_are_no_total(path):
    path.write_text("x,y\n0,0\n100,50\n200,100\n300,150")
    assert read_positions(path, ("y", "x"), None, None)["x"].tolist() == [0, 100, 200, 300]


PULSE = cem.Ricker(5.0)(0.005 * np.arange(121)).tolist()


def counted(header, first=0):
    return header + "".join(f"{i},{value}\n" for i, value in enumerate(PULSE, start=first))


@pytest.mark.parametrize(
    "text",
    [
        "\n".join(map(str, PULSE)),
        "amplitude\n" + "\n".join(map(str, PULSE)),
        " ".join(map(str, PULSE)),
        counted("sample,amplitude\n"),
        counted("Sample No.,amplitude\n", first=1),
        counted(",0\n"),
        "value,n\n" + "".join(f"{value},{i}\n" for i, value in enumerate(PULSE)),
    ],
    ids=["column", "header", "row", "counted", "from one", "pandas", "value first"],
)
def test_a_wavelet_without_times_needs_its_interval(path, text):
    path.write_text(text)
    with pytest.raises(cem.InputError, match="set interval"):
        read_wavelet(path, None)
    assert read_wavelet(path, None, 0.005) == cem.Samples(0.005 * np.arange(121), PULSE)


@pytest.mark.filterwarnings("error")
def test_whole_times_are_doubted_unless_they_are_named(path):
    path.write_text(counted(""))
    with pytest.warns(cem.AccuracyWarning, match="like sample numbers"):
        read_wavelet(path, None)
    path.write_text(counted("time,value\n"))
    assert read_wavelet(path, None) == cem.Samples(np.arange(121), PULSE)


@pytest.mark.parametrize(
    ("text", "interval", "message"),
    [("0,1\n0.5,2", 0.1, "gives its own times"), ("time (ticks),value\n0,1\n5,2", None, "no known unit of time")],
)
def test_a_wavelets_times_are_never_guessed(path, text, interval, message):
    path.write_text(text)
    with pytest.raises(cem.InputError, match=message):
        read_wavelet(path, None, interval)


def test_a_blank_line_may_be_a_lost_sample(path):
    path.write_text("0\n1\n\n-1\n0")
    with pytest.warns(cem.AccuracyWarning, match="line 3 is blank"):
        read_wavelet(path, None, 0.1)


def test_a_zero_phase_wavelet_warns_until_it_is_delayed(tmp_path):
    np.savetxt(tmp_path / "w.txt", PULSE)
    np.savetxt(tmp_path / "centred.txt", np.c_[0.005 * np.arange(-60, 61), PULSE])
    (tmp_path / "r.txt").write_text("A 0.25 0.75")

    def traces(**wavelet):
        tables = {
            "medium": {"kappa": 1.0},
            "shots": [shot_table() | {"wavelet": {"kind": "samples", **wavelet}}],
            "receivers": {"at": {"file": "r.txt", "columns": ["name", "x", "y"]}},
            "solve": {"scheme": "fine"},
        }
        return cem.load_workflow(write_workflow(tmp_path / "w.toml", **tables)).solve(overwrite=True).traces.load()

    with pytest.warns(cem.AccuracyWarning, match=r"50% of a wavelet's energy lies before time 0.*delay"):
        traces(file="centred.txt")
    with pytest.warns(cem.AccuracyWarning) as others:
        delayed = traces(file="centred.txt", delay=0.3)
    assert not any("before time 0" in str(warning.message) for warning in others)
    assert (delayed.receiver_x, delayed.receiver_y) == (0.25, 0.75)
    assert relative(delayed, traces(file="w.txt", interval=0.005)) < 1e-9
