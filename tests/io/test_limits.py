import pytest
from PIL import Image

from tests.footage import noise, write_video
from torch_specrank.io import limits
from torch_specrank.io.errors import FileError
from torch_specrank.io.pictures.images import read_image
from torch_specrank.io.video.frames import FrameSource


@pytest.mark.parametrize("side", [13_300, 60_000])
@pytest.mark.filterwarnings("ignore::PIL.Image.DecompressionBombWarning")
def test_a_huge_picture_is_refused_by_its_header(tmp_path, side):
    (tmp_path / "1.pgm").write_bytes(f"P5 {side} {side} 255\n".encode())
    for read in (lambda: read_image(tmp_path / "1.pgm"), lambda: list(FrameSource(tmp_path))):
        with pytest.raises(FileError, match="limit is 175,000,000 pixels"):
            read()


def test_videos_and_later_pages_have_the_same_limit(tmp_path, monkeypatch):
    write_video(tmp_path / "a.mp4", noise(3))
    Image.new("L", (8, 8)).save(
        tmp_path / "a.tif", save_all=True, append_images=[Image.new("L", (80, 80))]
    )
    monkeypatch.setattr(limits, "MOST_PIXELS", 100)
    for name in ("a.mp4", "a.tif"):
        with pytest.raises(FileError, match="the limit is"):
            list(FrameSource(tmp_path / name))
