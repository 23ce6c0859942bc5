"""DICOM, NRRD, MetaImage and NIfTI give the same medium, on the same grid."""

import sys
import zlib
from contextlib import nullcontext, suppress

import nibabel
import nrrd
import numpy as np
import pytest
from large import all_is_large
from pydicom import Dataset, uid
from pydicom.dataset import FileMetaDataset
from reading import medium_of

import cem_pipeline as cem
from cem_pipeline.inputs.field_files import read_field_file
from cem_pipeline.inputs.readers.common import ReadOptions

pytestmark = pytest.mark.filterwarnings("error::cem_pipeline.AccuracyWarning")

SCAN = np.random.default_rng(0).integers(1000, 3000, (6, 5, 8)).astype("i2")  # (z, y, x)
SIZES = np.array([2.5, 0.5, 0.75])  # in millimetres
FIRST = np.array([30.0, -20.0, 10.0])
STEPS = np.diag(SIZES)[:, ::-1]  # a row for each axis of the array, as (x, y, z)
CUBE = {"dims": ["z", "y", "x"], "spacing": 1.0}


def read(path, grid=None, **keys):
    return medium_of(path.parent, {"file": path.name, **keys}, grid, "kappa")


def assert_is_the_scan(medium):
    np.testing.assert_array_equal(medium.kappa, SCAN)
    assert medium.grid.dims == ("z", "y", "x")
    np.testing.assert_allclose([medium.grid.spacing, medium.grid.origin], [SIZES / 1e3, (FIRST - SIZES / 2) / 1e3])


def refused(message):
    return pytest.raises(cem.InputError, match=message)


def dataset(**attributes):
    made = Dataset()
    made.update(attributes)
    return made


def write_dicom(path, pixels, syntax=uid.ExplicitVRLittleEndian, photometric="MONOCHROME2", **attributes):
    image = dataset(SOPClassUID=uid.CTImageStorage, SOPInstanceUID=uid.generate_uid(), SeriesInstanceUID="1.2.3")
    image.file_meta = FileMetaDataset()
    image.set_pixel_data(pixels, photometric, 8 * pixels.itemsize)
    image.update(attributes)
    if syntax.is_compressed:
        image.compress(syntax)
    else:
        image.file_meta.TransferSyntaxUID = syntax
    path.parent.mkdir(exist_ok=True)
    image.save_as(path, enforce_file_format=True)


def planes(steps, first):
    """The attributes that the slices share, and a function for a slice's position."""
    sizes = np.linalg.norm(steps, axis=1)
    shared = {
        "ImageOrientationPatient": np.round([*steps[2] / sizes[2], *steps[1] / sizes[1]], 8).tolist(),
        "PixelSpacing": sizes[1:].round(8).tolist(),
        "SliceThickness": 9.0,
    }
    return shared, lambda number: np.round(first + number * steps[0], 4).tolist()


def write_series(folder, values=SCAN, steps=STEPS, first=FIRST[::-1], suffix=".dcm", **attributes):
    """The names and the instance numbers are in no order, and each slice has an intercept of its own."""
    shared, position = planes(steps, first)
    for number, name in enumerate(np.random.default_rng(0).permutation(len(values))):
        own = {"ImagePositionPatient": position(number), "RescaleSlope": 0.5, "RescaleIntercept": -number}
        stored = np.ascontiguousarray(2 * (values[number] + number))
        write_dicom(folder / f"IM{name}{suffix}", stored, InstanceNumber=int(name), **shared | own | attributes)


def write_enhanced(path, values, steps, first, **options):
    shared, position = planes(steps, first)
    order = np.random.default_rng(0).permutation(len(values))
    groups = dataset(
        PlaneOrientationSequence=[dataset(ImageOrientationPatient=shared["ImageOrientationPatient"])],
        PixelMeasuresSequence=[dataset(PixelSpacing=shared["PixelSpacing"])],
        PixelValueTransformationSequence=[dataset(RescaleSlope=1, RescaleIntercept=-24)],
    )
    own = [dataset(PlanePositionSequence=[dataset(ImagePositionPatient=position(number))]) for number in order]
    stored = np.ascontiguousarray(values[order] + 24)
    write_dicom(path, stored, SharedFunctionalGroupsSequence=[groups], PerFrameFunctionalGroupsSequence=own, **options)


def write_nrrd(path, values=SCAN, steps=STEPS, first=FIRST[::-1], **header):
    geometry = {"space": "left-posterior-superior", "space directions": steps[::-1], "space origin": first}
    nrrd.write(str(path), values, geometry | header, index_order="C")


def write_metaimage(path, values=SCAN, steps=STEPS, first=FIRST[::-1], compressed=False, **keys):
    """As ITK writes it."""
    sizes = np.linalg.norm(steps, axis=1)
    header = {
        "ObjectType": "Image",
        "NDims": len(steps),
        "BinaryData": True,
        "BinaryDataByteOrderMSB": values.dtype.byteorder == ">",
        "CompressedData": compressed,
        "TransformMatrix": (steps / sizes[:, None])[::-1],
        "Offset": first,
        "ElementSpacing": sizes[::-1],
        "DimSize": values.shape[: len(steps)][::-1],
        "ElementType": "MET_" + {"u1": "UCHAR", "i2": "SHORT", "u4": "UINT", "f4": "FLOAT"}[values.dtype.str[1:]],
    }
    data_name = keys.pop("ElementDataFile", "LOCAL" if path.suffix == ".mha" else "my data.raw")
    header |= keys | {"ElementDataFile": data_name}
    text = "".join(f"{key} = {' '.join(map(str, np.ravel(value)))}\n" for key, value in header.items()).encode()
    data = zlib.compress(values.tobytes()) if compressed else values.tobytes()
    path.write_bytes(text + data if path.suffix == ".mha" else text)
    (path.parent / "my data.raw").write_bytes(data)


def write_nifti(path, values, steps, first):
    affine = np.eye(4)
    affine[:3] = np.column_stack([*steps, first])
    image = nibabel.Nifti1Image(values, affine)
    image.header.set_xyzt_units("mm")
    nibabel.save(image, path)


NAMES = ["series", "*.dcm", "a.dcm", "a.nrrd", "a.nhdr", "a.mha", "a.mhd", "a.nii", "a.nii.gz"]


@pytest.mark.slow_but_first
@pytest.mark.parametrize("seed", range(3 * len(NAMES)))
def test_a_scan_in_any_format_order_and_direction_gives_the_same_medium(tmp_path, seed):
    rng = np.random.default_rng(seed)

    def one_of(*choices):
        return choices[rng.integers(len(choices))]

    order = rng.permutation(3)
    flipped = np.flatnonzero(rng.random(3) < 0.4)
    signs = np.where(np.isin(range(3), flipped), -1, 1)
    first = (FIRST + (signs < 0) * SIZES * (np.array(SCAN.shape) - 1))[::-1]
    steps = (signs[:, None] * STEPS)[order]
    values = np.flip(SCAN, flipped).transpose(order)
    path = tmp_path / NAMES[seed % len(NAMES)]
    syntaxes = (uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian, uid.DeflatedExplicitVRLittleEndian)
    syntax = one_of(*syntaxes, uid.RLELossless)
    typed = values.astype(one_of("<i2", ">i2", "<u4", ">f4"))
    match path.name:
        case "series":
            write_series(path, values, steps, first, suffix="", syntax=syntax)
        case "*.dcm":
            write_series(tmp_path, values, steps, first, syntax=syntax)
        case "a.dcm":
            write_enhanced(path, values, steps, first, syntax=syntax)
        case "a.nrrd" | "a.nhdr":
            write_nrrd(path, typed, steps, first, encoding=one_of("raw", "gzip", "bzip2", "ascii"))
        case "a.mha" | "a.mhd":
            write_metaimage(path, typed, steps, first, compressed=one_of(False, True))
        case _:
            write_nifti(path, typed, steps, first)
    if path.name in NAMES[:3]:  # DICOM's slices are sorted, so they always ascend
        flipped = flipped[flipped != order[0]]
    with one_of(nullcontext, all_is_large)():
        if flipped.size:
            with refused("descend; set flip"):
                read(path)
        assert_is_the_scan(read(path, flip=["zyx"[axis] for axis in flipped]))


WRITERS = {
    "series": write_series,
    "a.nrrd": lambda path, *scan: write_nrrd(path, *scan, encoding="raw"),
    "a.mhd": write_metaimage,
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_large_scan_stays_in_its_files(tmp_path, name):
    WRITERS[name](tmp_path / name)
    with all_is_large():
        volume = read_field_file(tmp_path / name, None, ReadOptions()).volume
        assert volume.cell((0, 0, 0)) == SCAN[0, 0, 0]
        WRITERS[name](tmp_path / name, SCAN + 1)
        assert volume.cell((5, 4, 7)) == SCAN[5, 4, 7] + 1
        with refused("has changed since it was first read"):
            volume.cell((0, 0, 0))


@pytest.mark.parametrize("name", WRITERS)
def test_a_tilted_gantry_is_refused_and_an_oblique_scan_keeps_its_own_axes(tmp_path, name):
    angle = np.radians(15)
    turned = STEPS @ np.array([[1, 0, 0], [0, np.cos(angle), np.sin(angle)], [0, -np.sin(angle), np.cos(angle)]])
    WRITERS[name](tmp_path / name, SCAN, np.vstack([STEPS[0], turned[1:]]))
    with refused("sheared by 15°, as by a gantry tilt"):
        read(tmp_path / name)
    WRITERS[name](tmp_path / name, SCAN, turned)
    with pytest.warns(cem.AccuracyWarning, match="oblique"):
        medium = read(tmp_path / name)
    np.testing.assert_array_equal(medium.kappa, SCAN)
    np.testing.assert_allclose([medium.grid.spacing, medium.grid.origin], [SIZES / 1e3, [0, 0, 0]], rtol=1e-4)


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"ImagePositionPatient": [10, -20, 47.5]}, r"a slice is missing .* extra.dcm lies 5 mm from IM\d.dcm"),
        ({"ImagePositionPatient": [11, -20, 45]}, "spacing is uneven"),
        ({"ImagePositionPatient": [10, -20, 35]}, "lie at the same position"),
        ({"ImageOrientationPatient": [0, 1, 0, 0, 0, -1]}, "differ in ImageOrientationPatient"),
        ({"PixelSpacing": [0.6, 0.75]}, "differ in PixelSpacing"),
        ({"ImageType": ["ORIGINAL", "MOSAIC"]}, "mosaic"),
        ({"SeriesInstanceUID": "1.2.4"}, "several series; choose one .* variable"),
    ],
)
def test_a_slice_that_does_not_fit_its_series_is_refused(tmp_path, attributes, message):
    write_series(tmp_path / "ct")
    shared, position = planes(STEPS, FIRST[::-1])
    write_dicom(tmp_path / "ct/extra.dcm", SCAN[0], **shared | {"ImagePositionPatient": position(6)} | attributes)
    with refused(message):
        read(tmp_path / "ct")


@pytest.mark.parametrize("variable", ["2", "bone", "1.2.3"])
def test_a_series_is_chosen_among_other_files(tmp_path, variable):
    write_series(tmp_path / "ct", SeriesNumber=2, SeriesDescription="Bone")
    write_dicom(tmp_path / "ct/scout", SCAN[0], SeriesNumber=1, SeriesInstanceUID="1.2.4")
    (tmp_path / "ct/notes.txt").write_text("no image")
    report = dataset(SOPClassUID=uid.BasicTextSRStorage, SOPInstanceUID="1.2.5")
    report.save_as(tmp_path / "ct/report.dcm", implicit_vr=True, enforce_file_format=True)
    assert_is_the_scan(read(tmp_path / "ct", variable=variable))


def test_hounsfield_units_are_thresholded_and_padding_lies_in_no_range(tmp_path):
    stored = np.where(SCAN[0] < 1200, -2000, SCAN[0] - 1000).astype("i2")
    attributes = {"RescaleSlope": 1, "RescaleIntercept": -1024, "PixelPaddingValue": -2000, "PixelSpacing": [1, 2]}
    write_dicom(tmp_path / "a.dcm", stored, **attributes)
    labels = {":-200": 1.0, "-200:": 2.0}
    with refused("no value for -3024 .* padding"):
        read(tmp_path / "a.dcm", labels=labels)
    medium = read(tmp_path / "a.dcm", labels=labels, fill=9.0)
    np.testing.assert_array_equal(medium.kappa, np.select([stored == -2000, stored < 824], [9, 1], 2))
    np.testing.assert_allclose(medium.grid.spacing, [1e-3, 2e-3])


def test_frames_without_positions(tmp_path):
    shared, position = planes(STEPS, FIRST[::-1])
    dose = {"GridFrameOffsetVector": (2.5 * np.arange(6)).tolist(), "DoseGridScaling": 0.25}
    write_dicom(tmp_path / "dose.dcm", 4 * SCAN, ImagePositionPatient=position(0), **shared | dose)
    assert_is_the_scan(read(tmp_path / "dose.dcm"))
    write_dicom(tmp_path / "a.dcm", SCAN, PixelSpacing=[0.5, 0.75], SpacingBetweenSlices=2.5)
    with pytest.warns(cem.AccuracyWarning, match="no position for each slice"):
        medium = read(tmp_path / "a.dcm")
    np.testing.assert_array_equal(medium.kappa, SCAN)
    np.testing.assert_allclose(medium.grid.spacing, SIZES / 1e3)
    for number in (0, 1, 3):
        write_dicom(tmp_path / f"ct/{number}.dcm", SCAN[number], InstanceNumber=number)
    with refused("InstanceNumber is missing"):
        read(tmp_path / "ct", CUBE)


def test_what_dicom_says_of_its_numbers(tmp_path):
    path = tmp_path / "a.dcm"
    phases = (SCAN[0] % 2).astype("u1")
    expected = np.where(phases, 9.0, 1.0)
    plane = {"spacing": 1.0}
    write_dicom(path, 255 * phases, photometric="MONOCHROME1")
    np.testing.assert_array_equal(read(path, plane, labels={"#000000": 9.0, "#ffffff": 1.0}).kappa, expected)
    write_dicom(path, phases[..., None] * np.array([255, 0, 0], "u1"), photometric="RGB")
    np.testing.assert_array_equal(read(path, plane, labels={"#ff0000": 9.0}, fill=1.0).kappa, expected)
    tables = {}
    for colour, entries in {"Red": [0, 65535], "Green": [0, 0], "Blue": [65535, 0]}.items():
        tables[f"{colour}PaletteColorLookupTableDescriptor"] = [2, 0, 16]
        tables[f"{colour}PaletteColorLookupTableData"] = np.array(entries, "<u2").tobytes()
    write_dicom(path, phases, photometric="PALETTE COLOR", **tables)
    np.testing.assert_array_equal(read(path, plane, labels={"#ff0000": 9.0, "#0000ff": 1.0}).kappa, expected)
    table = dataset(LUTDescriptor=[2, 0, 16], LUTData=np.array([1, 9], "<u2").tobytes())
    write_dicom(path, phases, ModalityLUTSequence=[table])
    np.testing.assert_array_equal(read(path, plane, scale=1).kappa, expected)
    write_dicom(path, SCAN[0], RealWorldValueMappingSequence=[dataset(RealWorldValueSlope=2.0)])
    with pytest.warns(cem.AccuracyWarning, match="RealWorldValueMapping"):
        read(path, plane)


@pytest.mark.parametrize("name", ["ct/IM3.dcm", "a.nrrd", "raw.nrrd", "a.mha", "raw.mha"])
def test_a_scan_that_is_cut_short_is_whole_or_refused(tmp_path, name):
    write_series(tmp_path / "ct")
    write_nrrd(tmp_path / "a.nrrd")
    write_nrrd(tmp_path / "raw.nrrd", encoding="raw")
    write_metaimage(tmp_path / "a.mha", compressed=True)
    write_metaimage(tmp_path / "raw.mha")
    content = (tmp_path / name).read_bytes()
    for length in np.linspace(0, len(content) - 1, 20, dtype=int):
        (tmp_path / name).write_bytes(content[:length])
        with suppress(cem.InputError):
            assert_is_the_scan(read(tmp_path / name.partition("/")[0]))


@pytest.mark.parametrize("suffix", [".mhd", ".nhdr"])
@pytest.mark.parametrize(
    ("stated", "message"),
    [
        ("../other.raw", "outside its folder"),
        ("{}/other.raw", "outside its folder"),
        ("link.raw", "a link that leads there"),
        ("absent.raw", "not there"),
        ("LIST", "several files"),
        ("slice%d.raw 1 6 1", "several files"),
        ("long.raw", "960 bytes of voxels, but .* need 480"),
    ],
)
def test_a_header_names_only_data_beside_it_and_of_its_size(tmp_path, suffix, stated, message):
    path = tmp_path / f"scan/a{suffix}"
    path.parent.mkdir()
    SCAN.tofile(tmp_path / "other.raw")
    SCAN.astype("f4").tofile(path.with_name("long.raw"))
    path.with_name("link.raw").symlink_to(tmp_path / "other.raw")
    stated = stated.format(tmp_path)
    if suffix == ".mhd":
        write_metaimage(path, ElementDataFile=stated)
    else:
        fields = "type: short\ndimension: 3\nsizes: 8 5 6\nendian: little\nencoding: raw"
        path.write_text(f"NRRD0004\n{fields}\ndata file: {stated}\n")
    with refused(message):
        read(path, CUBE)


@pytest.mark.parametrize("size", [7, -1])
def test_a_data_file_may_have_a_header_of_its_own(tmp_path, size):
    write_metaimage(tmp_path / "a.mhd", HeaderSize=size)
    write_nrrd(tmp_path / "a.nhdr", encoding="raw", **{"byte skip": size})
    for name in ("my data.raw", "a.raw"):
        (tmp_path / name).write_bytes(b"1234567" + SCAN.tobytes())
    assert_is_the_scan(read(tmp_path / "a.mhd"))
    assert_is_the_scan(read(tmp_path / "a.nhdr"))


def test_what_metaimage_says_of_its_numbers(tmp_path):
    path = tmp_path / "a.mha"
    write_metaimage(path, 2 * SCAN - 10, ElementToIntensityFunctionSlope=0.5, ElementToIntensityFunctionOffset=5)
    assert_is_the_scan(read(path))
    write_metaimage(path, SCAN, 1000 * STEPS, 1000 * FIRST[::-1], DistanceUnits="um")
    assert_is_the_scan(read(path))
    write_metaimage(path, SCAN[0], STEPS[1:, :2], [0, 0])
    np.testing.assert_allclose(read(path).grid.spacing, SIZES[1:] / 1e3)
    write_metaimage(path, np.stack([SCAN, SCAN], -1), ElementNumberOfChannels=2)
    with refused("2 values for each voxel"):
        read(path)


def test_what_nrrd_says_of_its_axes_and_numbers(tmp_path):
    path = tmp_path / "a.nrrd"

    def write(values, **header):
        nrrd.write(str(path), values, {key.replace("_", " "): value for key, value in header.items()}, index_order="C")

    write(SCAN, spacings=SIZES[::-1], axis_mins=FIRST[::-1], centerings=["node"] * 3, units=["mm"] * 3)
    assert_is_the_scan(read(path, {"dims": list("zyx")}))
    lows = FIRST - SIZES / 2
    write(SCAN, axis_mins=lows[::-1], axis_maxs=(lows + SIZES * SCAN.shape)[::-1], units=["mm"] * 3)
    assert_is_the_scan(read(path, {"dims": list("zyx")}))
    write_nrrd(path, SCAN, STEPS / 10, FIRST[::-1] / 10, **{"space units": ["cm"] * 3})
    assert_is_the_scan(read(path))
    write(SCAN[0], spacings=[1, 2])
    with refused("needs extent or spacing"):
        read(path)
    write(SCAN, old_min=0.0, old_max=2.0)
    with pytest.warns(cem.AccuracyWarning, match="quantized from the range 0 to 2"):
        read(path, CUBE)
    write(SCAN, kinds=["domain", "domain", "time"])
    with refused("6 values for each voxel, along an axis of kind time"):
        read(path, CUBE)
    write((SCAN[0, ..., None] % 2 * [255, 0, 0]).astype("u1"), kinds=["RGB-color", "domain", "domain"])
    medium = read(path, {"spacing": 1.0}, labels={"#ff0000": 2.0}, fill=1.0)
    np.testing.assert_array_equal(medium.kappa, 1 + SCAN[0] % 2)


@pytest.mark.parametrize(("name", "module"), [("series", "pydicom"), ("a.nrrd", "nrrd")])
def test_a_missing_extra_is_named(tmp_path, monkeypatch, name, module):
    WRITERS[name](tmp_path / name)
    monkeypatch.setitem(sys.modules, module, None)
    with refused(r"pip install 'cem-pipeline\[scans\]'"):
        read(tmp_path / name)


@pytest.mark.parametrize("suffix", [".nrrd", ".mha", ".dcm", ".ima", ".bmp"])
def test_with_dtype_the_voxels_after_any_header_are_read_as_raw(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    path.write_bytes(b"?" * 200 + SCAN.astype("<i2").tobytes())
    np.testing.assert_array_equal(read(path, CUBE, dtype="<i2", shape=list(SCAN.shape), offset=200).kappa, SCAN)
