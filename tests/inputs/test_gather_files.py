"""Gathers in SEG-Y and Seismic Unix files are read as their headers say, or refused."""

import numpy as np
import pytest
from seismic_files import patch, write_traces
from support import heeded

import cem_pipeline as cem
from cem_pipeline.model.survey import make_survey
from cem_pipeline.online.gradients.observed import open_observed

pytestmark = pytest.mark.filterwarnings("error::cem_pipeline.AccuracyWarning")

GRID = cem.Grid({"z": 30, "x": 60}, spacing=10.0)
FLUID = cem.Medium.from_velocity(2000.0, grid=GRID)
SOLID = cem.Solid(vp=2000.0, vs=1000.0, density=1.0, grid=GRID)
TIMES = 0.004 * np.arange(40)
LINE = {"x": [200.0, 250.0, 300.0], "z": 50.0}
HEADERS = {9: [1, 1, 1, 2, 2, 2], 29: 1, 73: [100] * 3 + [400] * 3, 49: 20, 81: [200, 250, 300] * 2, 41: -50}
OFFSETS = {73: 0, 81: 0, 49: 0, 41: 0, 37: [100, 150, 200, -200, -150, -100]}


def waves(times):
    """Six different smooth traces."""
    return np.sin(40 * times + np.arange(1, 7)[:, None])


VALUES = waves(TIMES)


def write(path, headers=None, binary=None, values=VALUES, rows=slice(None), **options):
    columns = {byte: np.broadcast_to(column, 6)[rows] for byte, column in (HEADERS | (headers or {})).items()}
    return write_traces(path, values[rows], columns, binary, **options)


def read(data, receivers=None, medium=FLUID, sources=(100.0, 400.0), end=0.1):
    """What a gradient would fit, as (trace, time), after the data has been cut into blocks as for the workers."""
    point = cem.Point({"x": sources, "z": 20.0}, force={"z": 1.0} if medium is SOLID else None)
    survey = make_survey(medium, cem.Shot(point, cem.Ricker(8.0)), receivers or cem.Receivers(LINE), end, None, 0.004)
    observed = open_observed(data, survey, GRID)
    return np.vstack(
        [observed.of_shots([shot]).gather(0, survey.recording.trace_times) for shot in range(len(sources))]
    )


def assert_reads(data, expected=VALUES, **how):
    np.testing.assert_allclose(read(data, **how), expected[:, :26], rtol=0, atol=2e-6 * np.nanmax(np.abs(expected)))


@pytest.mark.slow_but_first
@pytest.mark.parametrize("seed", range(40))
def test_any_way_of_writing_gives_the_same_data_and_survey(tmp_path, seed):
    random = np.random.default_rng(seed)
    suffix = random.choice([".sgy", ".SEGY", ".seg", ".su"])
    options = {"endian": str(random.choice(["big", "little"]))}
    if suffix != ".su":
        options |= {"sample_format": int(random.choice([1, 2, 3, 5, 6, 8])), "revision": int(random.integers(3))}
        options["texts"] = int(random.integers(3)) if options["revision"] else 0
    counts = random.integers(1, 100, (6, random.choice([40, 257]))) * random.choice([-1, 1], (6, 1))
    weighting = random.integers(0, 20, 6)
    headers = {169: weighting, 29: random.choice([0, 1, 11]), 109: -8}
    expected = counts[:, 2:] * 2.0 ** -weighting[:, None]
    if options.get("revision"):
        mantissas = random.integers(-9, 0, 6)
        headers |= {109: -80, 215: -10, 205: mantissas, 209: -2, 211: 1, 203: 2}
        expected = expected * mantissas[:, None] / 100
    is_in_feet = suffix != ".su" and random.random() < 0.3
    for scalar_byte, fields in ((71, (73, 81)), (69, (49, 41))):
        scalar = -1000 if is_in_feet else random.choice([0, 1, 10, -10, -10000])
        unit = (0.3048 if is_in_feet else 1) * (1 / -scalar if scalar < 0 else scalar or 1)
        headers |= {scalar_byte: scalar} | {byte: np.round(np.divide(HEADERS[byte], unit)) for byte in fields}
    parts = np.array_split(random.permutation(6), random.integers(1, 4))
    for number, rows in enumerate(parts):
        write(tmp_path / f"part{number}{suffix}", headers, {3255: 1 + is_in_feet}, counts, rows, **options)

    np.testing.assert_allclose(read(tmp_path / f"part*{suffix}"), expected[:, :26], rtol=1e-12)
    files = cem.GatherFiles(tmp_path / f"part*{suffix}")
    receivers = files.receivers(GRID)
    assert sorted(files.sources(GRID)["x"]) == pytest.approx([100, 400], abs=1e-3)
    assert sorted(receivers.at["x"]) == pytest.approx(LINE["x"], abs=1e-3)
    assert (receivers.at["z"], receivers.follow) == (pytest.approx([50] * 3, abs=1e-3), None)


@pytest.mark.parametrize(
    ("headers", "binary", "message", "settled_by"),
    [
        ({}, {3217: 1000}, "1000 µs in the binary header, 4000 µs in trace headers; set interval", {"interval": 0.004}),
        ({117: [4000] * 5 + [2000]}, {}, "different sample intervals", {"interval": 0.004}),
        ({117: 0}, {}, "states no sample interval", {"interval": 0.004}),
        ({49: 0, 45: 20, 41: 50}, {}, 'z = -20.*depths = "positive"', {"depths": "positive"}),
        ({41: 50}, {}, 'depths = "positive"', {"depths": "positive"}),
        ({45: 800, 41: 750}, {}, "set datum", {"datum": 800.0}),
        ({49: 0, 41: 0}, {}, 'no depths.*depths = "none"', {"depths": "none"}),
        (OFFSETS, {}, "no coordinates", {"pairing": "offset"}),
        (OFFSETS, {}, "no coordinates", {"pairing": "order"}),
        (OFFSETS | {37: np.abs(OFFSETS[37])}, {}, "no coordinates", {"pairing": "offset"}),
        (OFFSETS | {37: 0}, {}, 'no positions.*pairing = "order"', {"pairing": "order"}),
        ({81: 0, 37: OFFSETS[37]}, {}, "receivers have offsets, but no coordinates", {"pairing": "offset"}),
        ({89: 2}, {}, "seconds of arc", {"pairing": "order"}),
        ({89: 3}, {}, "in degrees.*scale = 1", {"scale": 1.0}),
        ({89: 4}, {}, "minutes", {"pairing": "order"}),
        ({71: -3, 69: -3}, {}, "scalar -3.*scale", {"scale": 3.0}),
        ({29: 12}, {}, r"not pressure.*12 \(vertical component\)", None),
        ({29: 111}, {}, "not a recording in time", None),
        ({203: 7}, {}, "not pressure.*m/s²", None),
        ({29: 2}, {}, "dead traces", None),
        ({169: 30000}, {}, "absurd trace weighting", None),
        ({115: [40] * 5 + [30]}, {}, "differ in length", None),
        ({}, {3225: 4}, "fixed-point numbers with gain", None),
        ({81: [200, 250, 310] * 2}, {}, "lacks 1 of its 3 receivers, such as that at z = 50, x = 300", None),
    ],
)
def test_a_refusal_names_its_cause_and_the_key_that_settles_it(tmp_path, headers, binary, message, settled_by):
    path = write(tmp_path / "a.sgy", headers, binary, revision=1)
    with pytest.raises(cem.InputError, match=message) as refusal:
        read(path)
    if settled_by:
        assert "GatherFiles" in str(refusal.value)
        assert_reads(cem.GatherFiles(path, **settled_by))


@pytest.mark.parametrize(
    ("headers", "binary", "message"),
    [
        ({85: 800}, {}, "not on one line along x, but up to 800 apart in y"),
        ({77: [0] * 3 + [500] * 3, 85: [0] * 3 + [500] * 3}, {}, "not on one line"),
        ({53: 100}, {}, "datum"),
        ({121: 24}, {}, "instrument gain"),
        ({103: 8}, {}, "static corrections"),
        ({33: 12}, {}, "stacks"),
        ({31: [1, 2, 1, 1, 1, 1]}, {}, "sums of different numbers"),
        ({}, {3253: 3}, "automatic gain control"),
        ({}, {3251: 2}, "binary gain"),
    ],
)
def test_what_cannot_be_applied_is_named(tmp_path, headers, binary, message):
    with pytest.warns(cem.AccuracyWarning, match=message):
        assert_reads(write(tmp_path / "a.sgy", headers, binary))


def test_a_line_away_from_the_axis_and_bytes_that_revision_0_leaves_free_do_no_harm(tmp_path):
    assert_reads(write(tmp_path / "a.sgy", {77: 5000, 85: 5001, 205: 77, 209: 3, 203: 7, 215: -10}))
    path = write(tmp_path / "b.sgy", {109: -8, 215: -10}, values=waves(TIMES - 0.008))
    with pytest.warns(cem.AccuracyWarning, match="revision 0"):
        assert_reads(path)


def test_each_trace_starts_at_its_own_delay(tmp_path):
    delays = np.array([0, 8, -6, 10, 0, 400])
    path = write(tmp_path / "a.sgy", {109: delays}, values=waves(TIMES + delays[:, None] / 1000))
    assert_reads(path, np.where(delays[:, None] > 1000 * TIMES + 1e-9, np.nan, VALUES))


def test_the_precise_times_of_revision_2_and_of_seismic_unix(tmp_path):
    path = write(tmp_path / "a.sgy", {117: 3333}, values=waves(np.arange(40) / 300), revision=2)
    patch(path, 3273, ">d", 1e6 / 300)
    assert_reads(path)
    patch(path, 3507, ">i", 1)
    with pytest.raises(cem.InputError, match="further trace headers"):
        read(path)
    patch(path, 3502, "B", 1)  # in revision 2.1, those bytes now state a survey on land
    assert_reads(path)
    d1, f1 = np.float32([1 / 300, -0.0025]).view("i4")
    times = np.arange(40) / 300 - 0.0025
    assert_reads(write(tmp_path / "p.su.shot1", {117: 3333, 181: d1, 109: -2, 185: f1}, values=waves(times)))
    assert_reads(write(tmp_path / "converted.su", {181: 523_000, 185: 61_000_000}))  # a midpoint, left by SEG-Y
    with pytest.raises(cem.InputError, match="in d1"):
        read(write(tmp_path / "b.su", {181: d1}))


def test_dead_dummy_auxiliary_and_muted_samples_are_left_out(tmp_path):
    values = np.where((np.arange(6) == 0)[:, None] & (TIMES < 0.02), 0, VALUES)
    write(tmp_path / "a1.sgy", {29: [1, 2, 1, 3, 1, 1], 113: [20, 0, 0, 0, 0, 0]}, values=values)
    write(tmp_path / "a2.sgy", {29: [4, 5, 6, 9, 20, 21], 117: 250})
    expected = np.where(values == 0, np.nan, values)
    expected[[1, 3]] = np.nan
    assert_reads(tmp_path / "a*.sgy", expected)


def test_a_live_trace_of_zeros_is_questioned(tmp_path):
    values = VALUES * (np.arange(6) != 4)[:, None]
    with pytest.warns(cem.AccuracyWarning, match="all zero.*shot 1 and receiver 1"):
        assert_reads(write(tmp_path / "a.sgy", values=values), values)


@pytest.mark.parametrize(("polarity", "of_pressure", "of_vertical"), [(0, 1, 1), (1, -1, 1), (2, 1, -1)])
def test_components_go_to_their_quantities_with_their_polarity(tmp_path, polarity, of_pressure, of_vertical):
    codes = np.repeat([12, 11, 14, 13], 6)
    values = np.vstack([VALUES, 2 * VALUES, 3 * VALUES, 4 * VALUES])
    codes[1] = 2  # a dead vertical trace, beside live ones of the other components
    headers = {byte: np.resize(column, 24) for byte, column in HEADERS.items()} | {29: codes}
    path = write_traces(tmp_path / "a.sgy", values, headers, {3257: polarity})
    assert_reads(path, 2 * of_pressure * VALUES)
    vertical = np.where(np.arange(6)[:, None] == 1, np.nan, of_vertical * VALUES)
    both = np.vstack([3 * VALUES[:3], vertical[:3], 3 * VALUES[3:], vertical[3:]])
    assert_reads(path, both, medium=SOLID)


def test_a_solid_takes_no_other_component_and_is_told_which_file_holds_which(tmp_path):
    vertical = {"medium": SOLID, "receivers": cem.Receivers(LINE, record="velocity_z")}
    for headers in ({29: 14}, {29: 11}, {29: 17}, {29: 12, 203: 5}, {29: 1, 203: 1}):
        path = write(tmp_path / "a.sgy", headers, revision=1)
        with pytest.raises(cem.InputError, match="are not velocity_z"):
            read(path, **vertical)
        assert_reads(cem.GatherFiles({"velocity_z": path}), **vertical)
    files = {"velocity_x": write(tmp_path / "x.su"), "velocity_z": write(tmp_path / "z.su", values=-VALUES)}
    with pytest.warns(cem.AccuracyWarning, match="taken for velocity_z"):
        assert_reads(files["velocity_z"], -VALUES, **vertical)
    with pytest.raises(cem.InputError, match="name the file of each"):
        read(tmp_path / "*.su", medium=SOLID)
    assert_reads(cem.GatherFiles(files), np.vstack([VALUES[:3], -VALUES[:3], VALUES[3:], -VALUES[3:]]), medium=SOLID)
    with pytest.raises(cem.InputError, match="records pressure, but file names only velocity_x"):
        read(cem.GatherFiles(files))


def test_files_without_coordinates_or_records_are_shots_in_the_order_of_their_numbers(tmp_path):
    write(tmp_path / "shot_9.su", OFFSETS | {9: 0}, rows=[2, 0, 1])
    write(tmp_path / "shot_10.su", OFFSETS | {9: 0}, rows=[3, 5, 4])
    by_offset, in_order = (cem.GatherFiles(tmp_path / "shot_*.su", pairing=rule) for rule in ("offset", "order"))
    assert_reads(by_offset)
    with pytest.warns(cem.AccuracyWarning, match="offset 100, but the trace .* states 200"):
        assert_reads(in_order, VALUES[[2, 0, 1, 3, 5, 4]])
    for files, how, message in (
        (by_offset, {"sources": [100.0]}, "2 gathers, and the survey 1 shots"),
        (by_offset, {"sources": [90.0, 400.0]}, "no trace at the offset 110"),
        (by_offset, {"receivers": cem.Receivers({"x": 200.0, "z": [50.0, 90.0]})}, "would share one observed trace"),
        (in_order, {"receivers": cem.Receivers({"x": 200.0, "z": 50.0})}, "3 traces, and the survey 1 receivers"),
    ):
        with pytest.raises(cem.InputError, match=message):
            read(files, **how)
    write(tmp_path / "shot_11.su", {117: 2000})
    with pytest.raises(cem.InputError, match=r"shot_9.su has 4000 µs and shot_11.su has 2000 µs"):
        read(by_offset)


def test_other_files_get_the_list_of_formats(tmp_path):
    np.save(tmp_path / "a.npy", VALUES)
    whole = write(tmp_path / "a.sgy").read_bytes()
    (tmp_path / "cut.sgy").write_bytes(whole[:-10])
    (tmp_path / "bare.sgy").write_bytes(whole[:3600])
    (tmp_path / "empty.su").touch()
    for name, message in (
        ("a.npy", r"SEG-Y \(.sgy.*Seismic Unix.*\.zarr"),
        ("*.npy", "Seismic Unix"),
        ("b*.su", "no file matches"),
        ("b.sgy", "does not exist"),
        ("cut.sgy", "must be whole"),
        ("bare.sgy", "cannot read"),
        ("empty.su", "cut short"),
    ):
        with pytest.raises(cem.InputError, match=message):
            read(tmp_path / name)


def test_a_streamer_follows_its_source_although_its_coordinates_are_rounded(tmp_path):
    sources = np.repeat([100.04, 400.0], 3)
    path = write(
        tmp_path / "a.sgy",
        {71: -10, 73: np.round(10 * sources), 81: np.round(10 * sources + [500.3, 750.3, 1000.3] * 2)},
    )
    files = cem.GatherFiles(path)
    streamer = files.receivers(GRID)
    assert (streamer.follow, streamer.at["z"]) == (True, (30, 30, 30))
    assert streamer.at["x"] == pytest.approx([50.03, 75.03, 100.03], abs=0.06)
    assert_reads(path, receivers=streamer)
    assert len(files.receivers(GRID, follow=False)) == 6


def test_a_spread_that_differs_by_shot_gets_all_its_stations(tmp_path):
    path = write(tmp_path / "a.sgy", {81: [200, 250, 300, 250, 300, 350]})
    spread = cem.GatherFiles(path).receivers(GRID)
    assert (spread.at["x"], spread.follow) == ((200, 250, 300, 350), None)
    assert_reads(path, np.insert(VALUES, [3, 3], np.nan, axis=0), receivers=spread)


def test_positions_that_no_survey_vouches_for_are_questioned(tmp_path):
    beyond = cem.GatherFiles(write(tmp_path / "a.sgy", {73: [100] * 3 + [700] * 3}))
    sources, said = heeded(beyond.sources, GRID)
    assert (sources["x"].tolist(), "1 of the 2 sources" in said) == ([100], True)
    level = write(tmp_path / "b.sgy", {49: 0, 41: 0})
    assert "hold no depths" in heeded(cem.GatherFiles(level).receivers, GRID)[1]
    assert cem.GatherFiles(level, depths=35.0).receivers(GRID).at["z"] == (35, 35, 35)
    for headers, message in (
        ({41: 50}, 'outside the domain.*depths = "positive"'),
        (OFFSETS | {37: 0}, "no positions"),
    ):
        with pytest.raises(cem.InputError, match=message):
            heeded(cem.GatherFiles(write(tmp_path / "c.sgy", headers)).receivers, GRID)


def test_a_3d_survey_keeps_its_y(tmp_path):
    grid = cem.Grid({"z": 10, "y": 20, "x": 60}, spacing=10.0)
    files = cem.GatherFiles(write(tmp_path / "a.sgy", {77: 30, 85: [60, 70, 80] * 2}))
    assert files.receivers(grid).at == {"z": (50,) * 3, "y": (60, 70, 80), "x": (200, 250, 300)}
    assert files.sources(grid)["y"].tolist() == [30, 30]
