"""The text grids of ESRI, GRASS and Surfer."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reading import VELOCITY, labelled, medium_of

import cem_pipeline as cem

pytestmark = pytest.mark.filterwarnings("error::cem_pipeline.AccuracyWarning")

# All state 5 rows and 7 columns of 10 m, whose lower left corner is at x = 1000 and y = 2000.
HEADERS = {
    "corner": "ncols 7\nnrows 5\nxllcorner 1000\nyllcorner 2000\ncellsize 10\nNODATA_value 1",
    "centre": "NCOLS    7\nNROWS    5\nXLLCENTER 1005.0\nYLLCENTER 2005.0\nCELLSIZE 10.0",
    "steps": "nrows 5\nncols 7\nxllcorner 1000\nyllcorner 2000\ndx 10\ndy 10\nnodata_value nan",
    "grass": "north: 2050\nsouth: 2000\neast: 1070\nwest: 1000\nrows: 5\ncols: 7",
    "surfer": "DSAA\n7 5\n1005 1065\n2005 2045\n1500 4500",
}
MARKS = {"corner": "1", "centre": "-9999", "steps": "nan", "grass": "*", "surfer": "1.70141e+38"}


def write(folder, header, values=VELOCITY[::-1], per_line=7, separator=" "):
    cells = list(map(str, np.ravel(values)))
    lines = [separator.join(cells[i : i + per_line]) for i in range(0, len(cells), per_line)]
    (folder / "a.asc").write_text("\n".join([header, *lines]))


@given(
    st.sampled_from(list(HEADERS)), st.sampled_from([1, 7, 10, 35]), st.sampled_from([" ", "\t"]), st.integers(0, 34)
)
def test_the_header_gives_the_grid_and_the_gaps(tmp_path_factory, kind, per_line, separator, gap):
    folder = tmp_path_factory.mktemp("map")
    cells = VELOCITY.astype(str)
    cells.flat[gap] = MARKS[kind]
    write(folder, HEADERS[kind], cells if kind == "surfer" else cells[::-1], per_line, separator)
    field = {"file": "a.asc"} if kind == "surfer" else {"file": "a.asc", "flip": "y"}
    with pytest.raises(cem.InputError, match=f"y={gap // 7}, x={gap % 7}"):
        medium_of(folder, field, None)
    medium = medium_of(folder, field | {"fill": VELOCITY.flat[gap]}, None)
    assert (medium.grid.dims, medium.grid.spacing, medium.grid.origin) == (("y", "x"), (10, 10), (2000, 1000))
    np.testing.assert_allclose(medium.speed, VELOCITY)


@pytest.mark.parametrize("keys", [{}, {"skip_rows": 6}, {"shape": [5, 7]}])
def test_the_northernmost_row_is_never_put_south_unasked(tmp_path, keys):
    write(tmp_path, HEADERS["corner"])
    field = {"file": "a.asc", **keys}
    with pytest.raises(cem.InputError, match=r'northernmost; set flip = \["y"\]'):
        medium_of(tmp_path, field, {"spacing": 10.0})
    np.testing.assert_allclose(medium_of(tmp_path, field | {"flip": "y"}, {"spacing": 10.0}).speed, VELOCITY)
    np.testing.assert_allclose(medium_of(tmp_path, field | {"flip": []}, {"spacing": 10.0}).speed, VELOCITY[::-1])
    across = medium_of(tmp_path, field | {"flip": "y"}, {"dims": ["x", "y"]})
    np.testing.assert_allclose(across.speed, VELOCITY.T)


def test_a_stack_of_slices_keeps_what_they_say_of_their_axes(tmp_path):
    grid = {"dims": ["z", "y", "x"], "spacing": 10.0}
    for number in range(2):
        write(tmp_path, HEADERS["corner"])
        (tmp_path / "a.asc").rename(tmp_path / f"a{number}.asc")
        labelled(Z=[0.0, 1.0, 2.0, 5.0, 9.0]).to_netcdf(tmp_path / f"a{number}.nc")
    with pytest.raises(cem.InputError, match="flip"):
        medium_of(tmp_path, {"file": "a*.asc"}, grid)
    np.testing.assert_allclose(medium_of(tmp_path, {"file": "a*.asc", "flip": "y"}, grid).speed, [VELOCITY] * 2)
    with pytest.raises(cem.InputError, match="even"):
        medium_of(tmp_path, {"file": "a*.nc"}, grid)


def test_the_top_row_of_a_section_is_the_shallowest(tmp_path):
    write(tmp_path, HEADERS["corner"].replace("2000", "-150"), VELOCITY)
    medium = medium_of(tmp_path, {"file": "a.asc"}, {"dims": ["z", "x"]})
    assert medium.grid.origin == (100, 1000)
    np.testing.assert_allclose(medium.speed, VELOCITY)


GEOGRAPHIC = 'GEOGCS["WGS 84",DATUM["D",SPHEROID["S",6378137,298.257]],UNIT["Degree",0.0174532925199433]]'


def test_the_projection_beside_a_grid_gives_its_unit(tmp_path):
    field = {"file": "a.asc", "flip": "y"}
    write(tmp_path, HEADERS["corner"])
    (tmp_path / "a.prj").write_text(f'PROJCS["State plane",{GEOGRAPHIC},UNIT["Foot_US",0.3048006096012192]]')
    assert medium_of(tmp_path, field, None).grid.spacing == pytest.approx([12000 / 3937] * 2)
    for projection in (GEOGRAPHIC, "Projection GEOGRAPHIC\nZunits NO\nUnits DD"):
        (tmp_path / "a.prj").write_text(projection)
        with pytest.raises(cem.InputError, match="longitudes"):
            medium_of(tmp_path, field, None)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("ncols 7\nnrows 5\nxllcorner 10\nyllcorner 45\ncellsize 0.00083", "longitudes"),
        (HEADERS["corner"].replace("nrows 5", "nrows 6"), "35 values, but its header states 6 rows of 7"),
        (HEADERS["corner"].replace("xllcorner 1000\n", ""), "header has no xllcorner"),
        (HEADERS["corner"].replace("cellsize 10", "cellsize 0"), "cellsize must be positive"),
        (HEADERS["grass"].replace("2050", "45:30N"), "north is '45:30N'"),
        (HEADERS["grass"] + "\nmultiplier: 2", "multiples of 2.*set scale"),
    ],
)
def test_a_header_that_cannot_be_applied_is_refused(tmp_path, header, message):
    write(tmp_path, header)
    with pytest.raises(cem.InputError, match=message):
        medium_of(tmp_path, {"file": "a.asc", "flip": "y"}, None)
