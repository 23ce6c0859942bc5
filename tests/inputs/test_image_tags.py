"""What a PNG, a BMP, a TIFF or a NIfTI file says of itself is applied, or named in a refusal or a warning."""

import struct
import zlib
from contextlib import nullcontext

import nibabel
import numpy as np
import pytest
import tifffile
import xarray as xr
from large import all_is_large
from PIL import Image, ImageOps
from reading import medium_of
from support import write_workflow

import cem_pipeline as cem

pytestmark = pytest.mark.filterwarnings("error::cem_pipeline.AccuracyWarning")

STACK = np.random.default_rng(0).integers(3, size=(7, 5, 9), dtype="u1")
PHASES = STACK[0]
VALUES = np.array([1.0, 100.0, 5.0])
LABELS = {"0": 1.0, "1": 100.0, "2": 5.0}
COLOURS = np.array([[255, 255, 255], [255, 0, 0], [0, 0, 0]], "u1")
BY_COLOUR = {"#ffffff": 1.0, "#ff0000": 100.0, "#000000": 5.0}
LEVELS = np.arange(100, 145, dtype="u2").reshape(5, 9)
PLANE = {"spacing": 1.0}
CUBE = {"dims": ["z", "y", "x"], "spacing": 1.0}


def read(path, grid=PLANE, **keys):
    return medium_of(path.parent, {"file": path.name, **keys}, grid, "kappa")


def kappa(path, grid=PLANE, **keys):
    return read(path, grid, **keys).kappa.tolist()


def warns(message):
    return pytest.warns(cem.AccuracyWarning, match=message)


def refused(message):
    return pytest.raises(cem.InputError, match=message)


def paletted(indices, colours):
    image = Image.fromarray(indices.astype("u1"))
    image.putpalette(np.ravel(colours).tolist())
    return image


def packed_rows(pixels, bits):
    binary = (pixels.reshape(len(pixels), -1, 1).astype(int) >> np.arange(bits)[::-1]) & 1
    return np.packbits(binary.reshape(len(pixels), -1), axis=1)


def write_png(path, pixels, bits, colour_type=0, **chunks):
    """From the specification, since Pillow writes neither greys of 2 and 4 bits nor colours of 16."""
    rows = b"".join(b"\0" + row.tobytes() for row in packed_rows(pixels, bits))
    header = struct.pack(">IIBBBBB", pixels.shape[1], len(pixels), bits, colour_type, 0, 0, 0)
    content = b"\x89PNG\r\n\x1a\n"
    for kind, data in {"IHDR": header, **chunks, "IDAT": zlib.compress(rows), "IEND": b""}.items():
        body = kind.encode() + data
        content += struct.pack(">I", len(data)) + body + struct.pack(">I", zlib.crc32(body))
    path.write_bytes(content)


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.bmp"])
def test_the_colours_of_a_palette_are_labels_and_so_are_its_indices(tmp_path, name):
    paletted(PHASES, COLOURS).save(tmp_path / name)
    for labels in (BY_COLOUR, LABELS, {"0": 1.0, "#ff0000": 100.0, "2": 5.0, "#000000": 5.0}):
        assert kappa(tmp_path / name, labels=labels) == VALUES[PHASES].tolist()
    with refused('1 and "#ff0000" overlap'):
        kappa(tmp_path / name, labels=LABELS | {"#ff0000": 7.0})
    with warns("has a palette"):
        kappa(tmp_path / name, labels={":1": 1.0, "1:": 2.0})


@pytest.mark.parametrize("white", ["1", "255", "#ffffff"])
@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.bmp", "8_bits.bmp"])
def test_a_set_bit_is_white(tmp_path, name, white):
    image = paletted(PHASES == 1, [0] * 3 + [255] * 3) if name == "8_bits.bmp" else Image.fromarray(PHASES == 1)
    image.save(tmp_path / name)
    assert kappa(tmp_path / name, labels={white: 9.0}, fill=1.0) == np.where(PHASES == 1, 9, 1).tolist()


@pytest.mark.parametrize(("name", "bits"), [("a.png", 2), ("a.png", 4), ("a.tif", 2), ("a.tif", 4)])
def test_a_grey_of_few_bits_is_named_by_its_number_its_level_or_its_colour(tmp_path, name, bits):
    if name == "a.png":
        write_png(tmp_path / name, PHASES, bits)
    else:  # older libraries cannot pack bits, so the bytes are written and then described anew
        tifffile.imwrite(tmp_path / name, packed_rows(PHASES, bits), metadata=None)
        with tifffile.TiffFile(tmp_path / name, mode="r+") as file:
            file.pages.first.tags["ImageWidth"].overwrite(PHASES.shape[1])
            file.pages.first.tags["BitsPerSample"].overwrite(bits)
    level = 255 // (2**bits - 1)
    for spell in (str, lambda n: str(level * n), lambda n: "#" + 3 * f"{level * n:02x}"):
        assert kappa(tmp_path / name, labels={spell(1): 100.0, spell(2): 5.0}, fill=1.0) == VALUES[PHASES].tolist()


def test_white_in_16_bits(tmp_path):
    write_png(tmp_path / "a.png", 65535 * (PHASES == 1), 16)
    assert kappa(tmp_path / "a.png", labels={"#ffffff": 9.0}, fill=1.0) == np.where(PHASES == 1, 9, 1).tolist()


@pytest.mark.parametrize("name", ["*.png", "pages.tif"])
def test_slices_whose_palettes_differ_are_read_by_colour(tmp_path, name):
    rng = np.random.default_rng(1)
    for number, layer in enumerate(STACK):
        order = rng.permutation(3)
        paletted(np.argsort(order)[layer], COLOURS[order]).save(tmp_path / f"{number}.png")
        colormap = np.zeros((3, 256), "u2")
        colormap[:, :3] = 257 * COLOURS[order].T.astype("u2")
        indices = np.argsort(order)[layer].astype("u1")
        tifffile.imwrite(tmp_path / "pages.tif", indices, colormap=colormap, append=True, metadata=None)
    with all_is_large():
        assert kappa(tmp_path / name, CUBE, labels=BY_COLOUR) == VALUES[STACK].tolist()
    with warns("different palettes"), refused('no value for "#ff0000", "#ffffff"'):
        kappa(tmp_path / name, CUBE, labels=LABELS)


def test_slices_whose_palettes_are_only_cut_short_keep_their_indices(tmp_path):
    stack = np.minimum(STACK, np.arange(7)[:, None, None])
    for number, layer in enumerate(stack):
        paletted(layer, COLOURS[: number + 1]).save(tmp_path / f"{number}.png")
    for labels in (LABELS, BY_COLOUR):
        assert kappa(tmp_path / "*.png", CUBE, labels=labels) == VALUES[stack].tolist()


@pytest.mark.parametrize("bits", [1, 2, 8, 16])
def test_a_transparent_grey_is_a_gap(tmp_path, bits):
    write_png(tmp_path / "a.png", PHASES == 1, bits, tRNS=b"\0\1")
    assert kappa(tmp_path / "a.png", labels={":": 2.0}, fill=7.0) == np.where(PHASES == 1, 7, 2).tolist()


def test_a_transparent_entry_of_a_palette_has_no_colour(tmp_path):
    paletted(PHASES, [0, 0, 0, 255, 0, 0, 0, 0, 0]).save(tmp_path / "a.png", transparency=0)
    assert kappa(tmp_path / "a.png", labels={"#ff0000": 100.0, "#000000": 5.0}, fill=1.0) == VALUES[PHASES].tolist()
    assert kappa(tmp_path / "a.png", labels=LABELS) == VALUES[PHASES].tolist()


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_an_image_is_turned_upright_as_pillow_shows_it(tmp_path, name, orientation):
    image = Image.fromarray(PHASES)
    exif = image.getexif()
    exif[274] = orientation
    image.save(tmp_path / "a.png", exif=exif)
    tifffile.imwrite(tmp_path / "a.tif", PHASES, extratags=[(274, "H", 1, orientation, True)])
    shown = VALUES[np.asarray(ImageOps.exif_transpose(image))]
    assert kappa(tmp_path / name, labels=LABELS) == shown.tolist()
    with warns(f"Orientation = {orientation}") if orientation > 1 else nullcontext():
        assert kappa(tmp_path / name, labels=LABELS, flip="y") == shown[::-1].tolist()


def test_a_stack_is_turned_only_if_all_its_pages_say_so(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK, extratags=[(274, "H", 1, 6, False)])
    with all_is_large():
        assert kappa(tmp_path / "a.tif", CUBE, labels=LABELS) == np.rot90(VALUES[STACK], -1, (1, 2)).tolist()
    tifffile.imwrite(tmp_path / "a.tif", STACK, extratags=[(274, "H", 1, 6, True)])  # on the first page alone
    with refused("differ in their Orientation"):
        kappa(tmp_path / "a.tif", CUBE, labels=LABELS)


def test_one_channel_of_a_hyperstack(tmp_path):
    metadata = {"axes": "ZCYX", "spacing": 3.0, "unit": "mm"}
    tifffile.imwrite(tmp_path / "a.tif", np.stack([2 - STACK, STACK], 1), imagej=True, metadata=metadata)
    medium = read(tmp_path / "a.tif", None, labels=LABELS, dims=list("zcyx"), window={"c": [1, 2]})
    assert medium.kappa.tolist() == VALUES[STACK].tolist()
    np.testing.assert_allclose(medium.grid.spacing, [3e-3, 1e-3, 1e-3])


def test_where_white_is_zero_colours_follow_the_picture_and_numbers_warn(tmp_path):
    path = tmp_path / "a.tif"
    for stored, black in ((PHASES == 1, "1"), (255 * (PHASES == 1).astype("u1"), "255")):
        tifffile.imwrite(path, stored, photometric="miniswhite", metadata=None)
        is_black = np.asarray(Image.open(path).convert("L")) == 0
        assert kappa(path, labels={"#000000": 9.0, "#ffffff": 1.0}) == np.where(is_black, 9, 1).tolist()
        with warns("white is zero"):
            assert kappa(path, labels={black: 9.0, "0": 1.0}) == np.where(is_black, 9, 1).tolist()


@pytest.mark.parametrize(("mask", "grid"), [(PHASES == 1, PLANE), (STACK == 1, CUBE)])
def test_a_mask_that_tifffile_saved_is_read_as_the_array_that_it_was(tmp_path, mask, grid):
    tifffile.imwrite(tmp_path / "a.tif", mask)
    medium = medium_of(tmp_path, {"file": "a.tif", "labels": {"0": 1.0, "1": 9.0}}, grid, "kappa")
    np.testing.assert_array_equal(medium.kappa, np.where(mask, 9, 1))


def write_frames(path):
    Image.fromarray(PHASES).save(path, save_all=True, append_images=[Image.fromarray(STACK[1])])


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("a.tif", lambda path: Image.fromarray(PHASES).convert("CMYK").save(path), "CMYK"),
        ("a.tif", lambda path: tifffile.imwrite(path, COLOURS[PHASES], photometric="ycbcr"), "YCBCR"),
        ("a.tif", lambda path: tifffile.imwrite(path, COLOURS[PHASES], photometric="cielab"), "CIELAB"),
        ("a.tif", lambda path: tifffile.imwrite(path, COLOURS[PHASES].astype("u2")), "3 channels of uint16"),
        ("a.png", lambda path: write_png(path, COLOURS[PHASES], 16, 2), "16 bits"),
        ("a.png", write_frames, "animated"),
    ],
)
def test_pixels_without_one_clear_number_are_refused(tmp_path, name, write, message):
    write(tmp_path / name)
    with refused(message):
        kappa(tmp_path / name, labels=LABELS, fill=1.0)


def test_the_chunks_of_a_png(tmp_path):
    path = tmp_path / "a.png"
    write_png(path, LEVELS, 16, sCAL=b"\x010.002\x000.003")
    np.testing.assert_allclose(read(path, None).grid.spacing, [0.003, 0.002])
    write_png(path, LEVELS, 16, sBIT=b"\x0c")
    with warns("from 12 bits to 16"):
        kappa(path)
    write_png(path, LEVELS, 16, pCAL=b"speed\0" + struct.pack(">iiBB", 0, 65535, 0, 2) + b"m/s\x000\x009")
    with warns("pCAL"):
        kappa(path)


@pytest.mark.parametrize("kind", ["thumbnail first", "thumbnail last", "pyramid", "overviews"])
def test_smaller_copies_are_left_out(tmp_path, kind):
    image = np.kron(PHASES, np.ones((4, 4), "u1"))
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        if kind == "thumbnail first":
            file.write(COLOURS[PHASES][:3, :4], subfiletype=1, metadata=None)
        file.write(image, subifds=int(kind == "pyramid"), metadata=None)
        if kind != "thumbnail first":
            file.write(image[:3, :7] if kind == "thumbnail last" else image[::2, ::2], subfiletype=1, metadata=None)
    assert kappa(tmp_path / "a.tif", labels=LABELS) == VALUES[image].tolist()


def test_imagej_calibrates_values_and_labels(tmp_path):
    path = tmp_path / "a.tif"
    signed = {"cf": 0, "c0": -32768.0, "c1": 1.0, "vunit": "Gray Value"}
    tifffile.imwrite(path, 32768 + 15 * LEVELS, imagej=True, metadata=signed)
    assert medium_of(tmp_path, {"file": "a.tif"}).speed == pytest.approx(15.0 * LEVELS)
    tifffile.imwrite(path, 32768 + PHASES.astype("u2"), imagej=True, metadata=signed)
    assert kappa(path, labels=LABELS) == VALUES[PHASES].tolist()
    with warns("labels are those of the stored numbers"):
        assert kappa(path, labels={"32768": 1.0, "32769": 100.0, "32770": 5.0}) == VALUES[PHASES].tolist()
    tifffile.imwrite(path, LEVELS, imagej=True, metadata={"cf": 1, "c0": 1.0, "c1": 2.0, "c2": 0.5})
    assert kappa(path) == (1 + 2.0 * LEVELS + 0.5 * LEVELS**2).tolist()
    tifffile.imwrite(path, LEVELS, imagej=True, metadata={"cf": 4, "c0": 1.0, "c1": 2.0})
    with warns("cf=4"):
        kappa(path)


@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_a_microscopes_voxel_size_serves_only_if_the_grid_gives_none(tmp_path, kind):
    path = tmp_path / "a.tif"
    if kind == "imagej":
        metadata = {"axes": "ZYX", "spacing": 5.0, "unit": "\\u00B5m"}
        tifffile.imwrite(path, STACK, imagej=True, resolution=(1 / 2, 1 / 4), metadata=metadata)
    else:
        metadata = {"axes": "ZYX", "PhysicalSizeX": 2, "PhysicalSizeY": 4, "PhysicalSizeZ": 0.005}
        tifffile.imwrite(path, STACK, ome=True, metadata=metadata | {"PhysicalSizeZUnit": "mm"})
    np.testing.assert_allclose(read(path, {"dims": list("zyx")}, labels=LABELS).grid.spacing, [5e-6, 4e-6, 2e-6])
    assert read(path, CUBE, labels=LABELS).grid.spacing == (1, 1, 1)


@pytest.mark.parametrize("unit", ["pixel", None])
def test_a_resolution_without_a_length_is_no_spacing(tmp_path, unit):
    metadata = {"unit": unit} if unit else None
    tifffile.imwrite(tmp_path / "a.tif", LEVELS, imagej=bool(unit), resolution=(72, 72), metadata=metadata)
    with refused("needs extent or spacing"):
        read(tmp_path / "a.tif", None)


@pytest.mark.parametrize("kind", ["imagej", "ome"])
@pytest.mark.parametrize(("axes", "message"), [("CYX", "7 channels"), ("TYX", "7 frames in time")])
def test_channels_and_frames_are_slices_only_if_dims_says_so(tmp_path, kind, axes, message):
    tifffile.imwrite(tmp_path / "a.tif", STACK, metadata={"axes": axes}, **{kind: True})
    with warns(message):
        kappa(tmp_path / "a.tif", CUBE, labels=LABELS)
    assert kappa(tmp_path / "a.tif", CUBE, labels=LABELS, dims=list("zyx")) == VALUES[STACK].tolist()


def test_planes_that_an_ome_header_lists_must_be_there(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK, ome=True, metadata={"axes": "ZYX"})
    (tmp_path / "a.tif").write_bytes((tmp_path / "a.tif").read_bytes().replace(b'SizeZ="7"', b'SizeZ="8"'))
    with refused("lacks some of the planes"):
        kappa(tmp_path / "a.tif", CUBE, labels=LABELS)


def gdal_tags(no_data=None, **roles):
    items = "".join(f'<Item name="{k.upper()}" sample="0" role="{k}">{value}</Item>' for k, value in roles.items())
    tags = [(42112, "s", 0, f"<GDALMetadata>{items}</GDALMetadata>", True)]
    return tags if no_data is None else [*tags, (42113, "s", 0, no_data, True)]


@pytest.mark.parametrize(("dtype", "mark"), [("u1", "255"), ("i2", "7"), ("f4", "0.1"), ("f4", "nan")])
def test_gdal_marks_gaps_before_its_scale_and_offset(tmp_path, dtype, mark):
    stored = np.where(PHASES == 1, float(mark), LEVELS).astype(dtype)
    tifffile.imwrite(tmp_path / "a.tif", stored, extratags=gdal_tags(mark, scale=2.5, offset=10))
    assert kappa(tmp_path / "a.tif", fill=3.0) == np.where(PHASES == 1, 3, 10 + 2.5 * LEVELS).tolist()
    with refused("marks as missing"):
        kappa(tmp_path / "a.tif")


def test_a_scale_that_repeats_gdals_is_applied_once(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", LEVELS, extratags=gdal_tags(scale=0.5))
    with warns("applied once"):
        assert kappa(tmp_path / "a.tif", scale=0.5) == (0.5 * LEVELS).tolist()
    with warns("on top of that"):
        assert kappa(tmp_path / "a.tif", scale=4.0) == (2.0 * LEVELS).tolist()


def test_gdals_unit_is_checked(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", 50 * LEVELS, extratags=gdal_tags(unittype="ft/s"))
    with refused(r"scale = 0\.3048"):
        medium_of(tmp_path, {"file": "a.tif"})


def test_slices_keep_their_own_calibrations(tmp_path):
    for number in range(3):
        tifffile.imwrite(tmp_path / f"{number}.tif", LEVELS, extratags=gdal_tags(scale=1 + number / 2))
    assert kappa(tmp_path / "*.tif", CUBE) == np.multiply.outer([1, 1.5, 2], LEVELS).tolist()


def test_a_mask_page_marks_gaps(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(LEVELS, metadata=None)
        file.write(PHASES != 1, subfiletype=4, photometric="mask", metadata=None)
    assert kappa(tmp_path / "a.tif", fill=3.0) == np.where(PHASES == 1, 3, LEVELS).tolist()


def write_map(path, model=1, raster=1, unit=9001):
    keys = (1, 1, 0, 3, 1024, 0, 1, model, 1025, 0, 1, raster, 3076, 0, 1, unit)
    tags = [(33550, "d", 3, (20, 10, 0)), (33922, "d", 6, (0, 0, 0, 1000, 5000, 0)), (34735, "H", 16, keys)]
    tifffile.imwrite(path, LEVELS, extratags=tags)


@pytest.mark.parametrize(
    ("keys", "origin", "metre"),
    [({}, [4950, 1000], 1), ({"raster": 2}, [4955, 990], 1), ({"unit": 9002}, [4950, 1000], 0.3048)],
)
def test_a_geotiff_lies_where_its_map_says(tmp_path, keys, origin, metre):
    write_map(tmp_path / "a.tif", **keys)
    medium = read(tmp_path / "a.tif", None, flip="y")
    np.testing.assert_allclose([medium.grid.spacing, medium.grid.origin], metre * np.array([[10, 20], origin]))
    assert medium.kappa.tolist() == LEVELS[::-1].tolist()


def test_a_picture_is_laid_over_a_file_that_has_coordinates(tmp_path):
    write_map(tmp_path / "a.tif")
    xr.DataArray(LEVELS, {"y": 7.5 + np.arange(5), "x": 3.5 + np.arange(9)}).to_netcdf(tmp_path / "a.nc")
    medium = {"kappa": {"file": "a.tif", "flip": "y"}, "rho": {"file": "a.nc"}}
    grid = cem.load_workflow(write_workflow(tmp_path / "w.toml", grid=None, medium=medium)).medium.grid
    assert (grid.spacing, grid.origin) == ((1, 1), (7, 3))


def test_a_geotiff_keeps_its_rows_with_a_warning_and_degrees_are_no_lengths(tmp_path):
    write_map(tmp_path / "a.tif", model=2)
    with warns("north to south"):
        assert kappa(tmp_path / "a.tif") == LEVELS.tolist()
    assert kappa(tmp_path / "a.tif", flip=[]) == LEVELS.tolist()
    with refused("'degrees' is no known unit of length"):
        read(tmp_path / "a.tif", None, flip="y")


@pytest.mark.parametrize(("corner", "message"), [([[0.8, -0.6], [0.6, 0.8]], "oblique"), ([[1, 0.3], [0, 1]], "shear")])
def test_nifti_voxels_that_do_not_line_up_with_the_scanner_warn(tmp_path, corner, message):
    affine = np.eye(4)
    affine[1:3, 1:3] = corner
    nibabel.save(nibabel.Nifti1Image(STACK.T, affine), tmp_path / "a.nii")
    with warns(message):
        assert kappa(tmp_path / "a.nii", CUBE, labels=LABELS) == VALUES[STACK].tolist()


@pytest.mark.parametrize("seed", range(24))
def test_an_image_written_with_any_options_gives_the_same_medium(tmp_path, seed):
    rng = np.random.default_rng(seed)

    def one_of(*choices):
        return choices[rng.integers(len(choices))]

    phases = rng.permutation(np.arange(35 * (width := rng.integers(5, 40))) % 3).astype("u1").reshape(-1, width)
    path = tmp_path / ("a.png", "a.bmp", "a.tif", "b.tif")[seed % 4]
    labels = one_of(LABELS, BY_COLOUR)
    if path.name == "b.tif":
        options = {
            "compression": one_of(None, "zlib", "lzw", "packbits", "zstd"),
            "byteorder": one_of("<", ">"),
            "bigtiff": one_of(False, True),
            "tile": one_of(None, (16, 16)),
        }
        if labels is LABELS:
            tifffile.imwrite(path, phases.astype(one_of("u1", "i2", "u4", "f4", "f8")), **options)
        else:
            planes = np.moveaxis(COLOURS[phases], -1, 0)
            tifffile.imwrite(path, planes, photometric="rgb", planarconfig="separate", **options)
    else:
        image = paletted(phases, COLOURS)
        image = one_of(image, Image.fromarray(phases) if labels is LABELS else image.convert(one_of("RGB", "RGBA")))
        png_options = {"optimize": one_of(False, True), "bits": one_of(2, 4, 8)}
        image.save(
            path, **{"a.png": png_options, "a.tif": {"compression": one_of("raw", "tiff_lzw")}}.get(path.name, {})
        )
    assert kappa(path, labels=labels) == VALUES[phases].tolist()
