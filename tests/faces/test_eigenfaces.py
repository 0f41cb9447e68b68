import copy
import io
from pathlib import Path

import pandas as pd
import pytest
import torch
from PIL import Image
from torch.utils.data import DataLoader, TensorDataset
from torchvision.datasets import ImageFolder
from torchvision.transforms.v2.functional import pil_to_tensor, to_pil_image

import torch_specrank as sr
from benchmarks import datasets
from benchmarks.faces import by_person, stranger_aucs


def people(count=8, each=10, seed=0):
    """Faces that differ less between people than under three lights that all share."""
    fixed, generator = torch.Generator().manual_seed(99), torch.Generator().manual_seed(seed)
    faces = 0.4 + 0.15 * torch.rand(12, 1, 20, 16, generator=fixed)
    lights = 0.06 * torch.randn(3, 320, generator=fixed)
    labels = torch.arange(count).repeat(each)
    images = faces[labels] + (torch.randn(len(labels), 3, generator=generator) @ lights).view(
        -1, 1, 20, 16
    )
    return images + 0.01 * torch.randn(images.shape, generator=generator), labels


def test_fit_reconstruct_and_recognise(device):
    (images, labels), (tests, truth) = people(), people(seed=1)
    model = sr.Eigenfaces().fit(images.to(device), labels)
    assert model.rank == 7 + 3 and model.eigenfaces.shape == (10, 1, 20, 16)
    assert model(tests).shape == (80, 10)
    assert (model.reconstruct(tests).cpu() - tests).std() < 0.012
    assert torch.equal(model.predict(tests).cpu(), truth)
    assert sr.Eigenfaces(rank=4).fit(images).rank == 4


def test_every_source_gives_the_same_model(tmp_path):
    images, labels = people()
    images = (255 * images.clamp(0, 1)).byte()
    for index, (image, label) in enumerate(zip(images, labels.tolist(), strict=True)):
        (tmp_path / str(label)).mkdir(exist_ok=True)
        to_pil_image(image).save(tmp_path / str(label) / f"{index}.png")
    dataset, streamed = TensorDataset(images, labels), sr.Eigenfaces()
    for image, label in dataset:
        streamed.update(image, label)
    expected = sr.Eigenfaces().fit(images / 255, labels).reconstruct(images)
    for model in (streamed, *(sr.Eigenfaces().fit(s) for s in (dataset, DataLoader(dataset, 7)))):
        torch.testing.assert_close(model.reconstruct(images), expected, atol=1e-3, rtol=0)
        assert torch.equal(model.predict(images), labels)
    in_colour = sr.Eigenfaces().fit(ImageFolder(tmp_path))
    assert torch.equal(in_colour.predict(images.expand(-1, 3, -1, -1)), labels)


def test_a_stranger_is_rejected_until_enrolled():
    (images, labels), (tests, truth) = people(9), people(9, seed=1)
    model = sr.Eigenfaces().fit(images[labels < 8], labels[labels < 8])
    _, distances = model.predict(tests, return_distance=True)
    limit = float(distances[truth < 8].max())
    assert (model.predict(tests, max_distance=limit)[truth == 8] == -1).all()
    model.update(images[labels == 8], labels[labels == 8])
    assert torch.equal(model.predict(tests), truth)


def test_one_image_a_person():
    images = torch.rand(3, 1, 10, 10)
    model = sr.Eigenfaces().fit(images, [7, 3, 5])
    assert model.predict(images + 0.02 * torch.randn_like(images)).tolist() == [7, 3, 5]


def test_saving_and_bad_input():
    images, labels = people()
    model, fresh, file = sr.Eigenfaces().fit(images, labels), sr.Eigenfaces(), io.BytesIO()
    torch.save(model.state_dict(), file)
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    state = copy.deepcopy(model.state_dict())
    for call, arguments, message in [
        (fresh.update, (images[..., 1:], labels), "resize"),
        (fresh.update, (images, labels[1:]), "labels"),
        (fresh.update, (images, ["a"] * 80), "labels"),
        (fresh.fit, (images * torch.nan, labels), "NaN"),
        (fresh.fit, (images[:0],), "no image"),
        (sr.Eigenfaces().fit(images).predict, (images,), "enrolled"),
    ]:
        with pytest.raises(ValueError, match=message):
            call(*arguments)
    torch.testing.assert_close(fresh.state_dict(), state, atol=0, rtol=0)
    with torch.device("meta"):
        assert torch.equal(fresh.predict(images), labels)


def test_format_1_still_loads():
    saved = torch.load(Path(__file__).parents[1] / "saved/eigenfaces_1.pt", weights_only=True)
    model = sr.Eigenfaces()
    model.load_state_dict(saved["state"])
    torch.testing.assert_close(model(saved["input"]), saved["output"])
    assert model.predict(saved["input"]).tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(("name", "least"), [("orl", 0.94), ("yaleb", 0.96)])
def test_real_faces(name, least, data):
    training, (tests, truth) = datasets.faces(name)
    assert (sr.Eigenfaces().fit(*training).predict(tests) == truth).float().mean() >= least


@pytest.mark.parametrize("enrolled", [1, 2, 5])
@pytest.mark.parametrize("photos", [1, 4])
def test_strangers_stand_apart_from_a_few_people(enrolled, photos):
    faces, labels = torch.rand(9, 1, 20, 16), torch.arange(enrolled).repeat(photos)
    model = sr.Eigenfaces().fit(faces[labels] + 0.03 * torch.randn(len(labels), 1, 20, 16), labels)
    named, distances = model.predict(faces + 0.03 * torch.randn_like(faces), return_distance=True)
    assert named[:enrolled].tolist() == list(range(enrolled)) and distances.max() <= 2
    assert distances[enrolled:].min() > 5 * distances[:enrolled].max() > 0


@pytest.mark.parametrize("enrolled", [1, 2, 5, 20])
@pytest.mark.parametrize("photos", [1, 5])
def test_real_strangers_are_told_apart_as_well_as_by_pixels(enrolled, photos, orl):
    draws = [stranger_aucs(orl, enrolled, photos, seed) for seed in range(3)]
    ours, pixels = torch.tensor(draws).mean(0)
    assert ours >= pixels - 0.002


@pytest.fixture(scope="module")
def orl(data):
    return by_person("orl")


@pytest.mark.parametrize("mode", ["P", "PA", "I;16", "I", "1", "LA", "CMYK"])
def test_pictures_of_any_mode_read_as_they_look(mode):
    pixels = torch.randint(256, (3, 12, 10), dtype=torch.uint8)
    if mode[0] == "I":
        picture = Image.fromarray(pixels[0].numpy().astype("u2" if ";" in mode else "i4") * 257)
        looks = pixels[:1]
    else:
        picture = to_pil_image(pixels).quantize(40).convert(mode)
        looks = pil_to_tensor(picture.convert("L" if mode in ("1", "LA") else "RGB"))
    torch.testing.assert_close(sr.Eigenfaces().fit([picture]).mean, looks / 255)


def test_16_bits_and_labels_from_pandas():
    images, labels = people()
    deep = (65535 * images.clamp(0, 1)).numpy().astype("u2")
    for dtype in ("int64", "Int64", "category"):
        series = pd.Series(labels.numpy(), range(99, 19, -1), dtype)
        assert torch.equal(sr.Eigenfaces().fit(deep, series).predict(images), labels)
    with pytest.raises(ValueError, match="scale them"):
        sr.Eigenfaces().fit(1e6 * images, labels)
    with pytest.raises(ValueError, match="labels"):
        sr.Eigenfaces().fit(images, pd.Series(["a"] * 80))


def test_floats_up_to_255_work_alone_and_are_refused_in_a_mix():
    images, labels = people()
    for fitted, other in ((images, 255 * images), (255 * images, (255 * images).byte())):
        model = sr.Eigenfaces().fit(fitted, labels)
        assert torch.equal(model.predict(fitted), labels)
        for call in (model.predict, model.reconstruct, model.update):
            with pytest.raises(ValueError, match="by 255"):
                call(other)
        assert model.pca.samples_seen == len(images) and len(model.predict(0 * images)) == 80


def test_lists_of_pictures_as_opencv_and_pillow_have_them():
    images, labels = people()
    images = (255 * images.clamp(0, 1)).byte()
    colour = images.expand(-1, 3, -1, -1).permute(0, 2, 3, 1).numpy()
    for pictures in (list(images[:, 0].numpy()), list(colour), list(map(to_pil_image, images))):
        model = sr.Eigenfaces().fit(pictures[:72], labels[:72].tolist())
        torch.testing.assert_close(model.mean[0], images[:72, 0].float().mean(0) / 255)
        assert torch.equal(model.predict(pictures[:8]), labels[:8])
