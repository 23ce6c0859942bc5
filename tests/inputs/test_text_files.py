"""Text files as people save them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cem_pipeline as cem
from cem_pipeline.inputs.field_files import read_field_file
from cem_pipeline.inputs.readers.common import ReadOptions
from cem_pipeline.inputs.survey_files import read_positions, read_wavelet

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
        ("1.5,2.5,3.5\n3.5,,4.5", "line 2: a value is missing"),
        ("1.5,2.5\n#N/A,4.5\n5.5,6.5", "line 2: '#N/A'"),
        ("1.5 2.5\n3.5\n5.5 6.5", "line 2: there are 1 values"),
        ("1,500\t2,250\n1,750\t3,000", "decimal"),
        ("1.500;2.250\n1.750;3.000", "decimal"),
        ("NA,NA\n1.5,2.5\n3.5,4.5", "line 1: 'NA'"),
        ("1.5;2,5\n3;4", "not a number"),
        ("x,y,value\n0,0,5\n0,1,6\n1,0,7", "lists points"),
    ],
)
def test_faulty_or_ambiguous_grids_are_refused(path, text, message):
    path.write_text(text)
    with pytest.raises(cem.InputError, match=message):
        read_grid(path)


def test_decimal_settles_grouped_thousands(path):
    path.write_text("1.500;2.250\n1.750;3.000")
    np.testing.assert_array_equal(read_grid(path, decimal=","), [[1500, 2250], [1750, 3000]])
    np.testing.assert_array_equal(read_grid(path, decimal="."), [[1.5, 2.25], [1.75, 3]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.1,0.2\n0.3,0.4", "header row"),
        ("x (km),y\n1,2", "in km"),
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


@pytest.mark.parametrize("header", ["time_ms,value", "t (ms),value", "time,value\nms,-", "time_msec,value"])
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
