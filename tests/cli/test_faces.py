import numpy as np
import torch
from PIL import Image

from tests.cli.test_matrix_commands import specrank


def test_faces_in_mixed_formats_sizes_and_orientations(tmp_path, capsys):
    for person in range(5):
        (tmp_path / f"in/p{person}").mkdir(parents=True)
        face = Image.fromarray(torch.randint(256, (6, 5), dtype=torch.uint8).numpy()).resize(
            (30, 36)
        )
        folder = tmp_path / f"in/p{person}"
        face.save(folder / "0.pgm")
        face.resize((60, 72)).convert("RGB").save(folder / "1.BMP")
        Image.fromarray(np.asarray(face).astype(np.uint16) * 257).save(folder / "2.png")
        exif = Image.Exif()
        exif[274] = 6  # to be shown turned clockwise
        face.rotate(90, expand=True).save(folder / "3.jpg", exif=exif)
    assert specrank("faces", tmp_path / "in", "--out", tmp_path / "out") == 0
    printed = capsys.readouterr()
    assert "accuracy: 100.0% (10 of 10)" in printed.out and "resized 5 of 20" in printed.err
    assert Image.open(tmp_path / "out/mean.png").size == (30, 36)
    assert all(
        (tmp_path / "out" / name).exists() for name in ("eigenfaces.png", "reconstructions.png")
    )
