from itertools import product

import cv2
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from tests.io.test_video_files import read
from torch_specrank.io.errors import FileError
from torch_specrank.io.pictures.images import read_image

COUNTS = np.random.default_rng(0).integers(7000, 9000, (5, 12, 16, 3), np.uint16)


def write_stack(path, frames, **options):
    first, *others = map(Image.fromarray, frames)
    first.save(path, save_all=True, append_images=others, **options)
    return path


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        *product(["u1", "<u2", ">u2"], [{}, {"compression": "tiff_lzw"}]),
        ("<u2", {"big_tiff": True}),
    ],
)
def test_a_tiff_stack_is_a_video(tmp_path, dtype, options):
    frames = COUNTS[..., 0].astype(dtype)
    pixels, times = read(write_stack(tmp_path / "stack.tif", frames, **options))
    assert np.array_equal(pixels, frames[..., None].repeat(3, 3)) and times[-1] == 4 / 25


@pytest.mark.parametrize("suffix", ["png", "tif", "pnm"])
@pytest.mark.parametrize("colour", [False, True])
def test_a_folder_keeps_16_bits(tmp_path, suffix, colour):
    frames = COUNTS if colour else COUNTS[..., :1]
    for number, frame in enumerate(frames):
        cv2.imwrite(str(tmp_path / f"{number}.{suffix}"), frame[..., ::-1])
    assert np.array_equal(read(tmp_path)[0], np.broadcast_to(frames, COUNTS.shape))


def test_a_folder_of_stacks_in_deep_colour(tmp_path):
    cv2.imwritemulti(str(tmp_path / "1.tif"), list(COUNTS[:3, ..., ::-1]))
    cv2.imwritemulti(str(tmp_path / "2.tif"), list(COUNTS[3:, ..., ::-1]))
    assert np.array_equal(read(tmp_path)[0], COUNTS)


@pytest.mark.parametrize(
    "frames",
    [
        COUNTS / np.float32(65535),
        COUNTS / np.float32(100) - np.float32(75),
        COUNTS.astype(np.int32) - 8000,
        COUNTS.astype(np.int32) * 1000,
    ],
)
def test_any_unit_is_mapped_into_range_in_one_way(tmp_path, frames):
    pixels = read(write_stack(tmp_path / "a.tif", frames[..., 0]))[0][..., 0]
    assert 0 <= pixels.min() < pixels.max() <= 1
    assert np.corrcoef(pixels.ravel(), COUNTS[..., 0].ravel())[0, 1] > 1 - 1e-6


def test_mixed_depths_take_the_first(tmp_path):
    frame = COUNTS[0, ..., 0].astype(np.uint8)
    Image.fromarray(frame).save(tmp_path / "1.png")
    Image.fromarray(frame.astype(np.uint16) * 257).save(tmp_path / "2.png")
    assert np.array_equal(*read(tmp_path)[0])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("options", [{}, {"compression": "tiff_lzw"}, {"big_tiff": True}])
def test_a_cut_stack_is_truncated(tmp_path, options):
    path = write_stack(tmp_path / "a.tif", COUNTS[..., 0], **options)
    content = path.read_bytes()
    for length in range(50, len(content) - 40, 37):
        path.write_bytes(content[:length])
        with pytest.raises(FileError, match="truncated"):
            read(path)


@pytest.mark.parametrize("tag", range(1, 9))
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_grey_tiffs_are_turned_upright(tmp_path, tag, dtype):
    stored, exif = COUNTS[0, ..., 0].astype(dtype), Image.Exif()
    exif[274] = tag
    for name in ("a.tif", "a.png"):
        Image.fromarray(stored).save(tmp_path / name, exif=exif)
    expected = np.array(ImageOps.exif_transpose(Image.open(tmp_path / "a.png")))
    assert np.array_equal(read(tmp_path / "a.tif")[0][0, ..., 0], expected)
    bytes_only = expected if dtype is np.uint8 else expected >> 8
    assert np.array_equal(read_image(tmp_path / "a.tif", grey=True)[0], bytes_only)


GREY = COUNTS[..., 0]
LAYOUTS = {
    "chunky": (COUNTS, {"photometric": "rgb"}),
    "planar": (np.moveaxis(COUNTS, 3, 1), {"photometric": "rgb", "planarconfig": "separate"}),
    "tiled": (COUNTS, {"photometric": "rgb", "tile": (16, 16), "compression": "zstd"}),
    "big-endian": (COUNTS, {"photometric": "rgb", "byteorder": ">", "bigtiff": True}),
    "with alpha": (COUNTS[..., [0, 1, 2, 0]], {"photometric": "rgb"}),
    "ImageJ channels": (np.moveaxis(COUNTS, 3, 1), {"imagej": True, "metadata": {"axes": "TCYX"}}),
    "OME channels": (
        np.moveaxis(COUNTS, 3, 1),
        {"ome": True, "photometric": "minisblack", "metadata": {"axes": "TCYX"}},
    ),
    "grey, one header": (GREY, {"truncate": True}),
    "grey, one ImageJ header": (GREY, {"imagej": True, "truncate": True, "byteorder": ">"}),
    "grey, white is zero": (65535 - GREY, {"photometric": "miniswhite"}),
    "grey volume": (GREY, {"volumetric": True, "tile": (16, 16)}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_of_a_stack_gives_the_same_frames(tmp_path, layout):
    stored, options = LAYOUTS[layout]
    tifffile.imwrite(path := tmp_path / "a.tif", stored, **options)
    expected = GREY[..., None].repeat(3, 3) if layout.startswith("grey") else COUNTS
    assert np.array_equal(read(path)[0], expected)
    assert np.array_equal(read_image(path).permute(1, 2, 0), expected[0] >> 8)
    path.write_bytes(path.read_bytes()[:1500])
    with pytest.raises(FileError, match="truncated"):
        read(path)


@pytest.mark.parametrize("dtype", ["f2", "f8", "i2", "u4"])
def test_every_type_of_number(tmp_path, dtype):
    tifffile.imwrite(tmp_path / "a.tif", GREY.astype(dtype))
    assert np.corrcoef(read(tmp_path / "a.tif")[0][..., 0].ravel(), GREY.ravel())[0, 1] > 0.9999


@pytest.mark.parametrize(
    ("mode", "compression"),
    [("1", None), ("P", None), ("LA", None), ("CMYK", None), ("YCbCr", "jpeg"), ("RGB", "jpeg")],
)
def test_tiffs_in_other_colours_look_as_pillow_shows_them(tmp_path, mode, compression):
    picture = Image.fromarray(COUNTS[0, :2, :2].astype(np.uint8)).resize((64, 48)).convert(mode)
    picture.save(path := tmp_path / "a.tif", compression=compression)
    with Image.open(path) as shown:
        np.testing.assert_allclose(read(path)[0][0], np.array(shown.convert("RGB"), int), atol=3)


def test_a_stack_of_volumes_is_refused(tmp_path):
    volumes = GREY[:4].reshape(2, 2, 12, 16)
    tifffile.imwrite(tmp_path / "a.tif", volumes, imagej=True, metadata={"axes": "TZYX"})
    with pytest.raises(FileError, match=r"axes are TZYX.*save one slice"):
        read(tmp_path / "a.tif")


@pytest.mark.parametrize(("axes", "count"), [("TCYX", 2), ("TCYX", 3), ("TZYX", 1), ("TZYX", 2)])
def test_tifffiles_own_axes_count_as_imagejs_do(tmp_path, axes, count):
    stack = np.random.default_rng(0).integers(256, size=(5, count, 12, 16), dtype=np.uint8)
    tifffile.imwrite(tmp_path / "a.tif", stack, photometric="minisblack", metadata={"axes": axes})
    if axes == "TZYX" and count > 1:
        with pytest.raises(FileError, match="axes are TZYX"):
            read(tmp_path / "a.tif")
    else:
        assert np.array_equal(read(tmp_path / "a.tif")[0][..., :count], np.moveaxis(stack, 1, -1))
