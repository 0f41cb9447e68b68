"""specrank faces"""

import json
from argparse import Namespace

import torch
from torch import Tensor
from tqdm import tqdm

from ..extras import needs_extra
from ..faces.eigenfaces import Eigenfaces
from ..io.pictures.images import write_image
from ..io.pictures.people import read_people
from .common import print_notices
from .outputs import check_outputs

with needs_extra("vision"):
    from torchvision.utils import make_grid

_OUTPUTS = ("mean.png", "eigenfaces.png", "reconstructions.png", "model.pt", "people.json")
_COLUMNS = 8


def run(arguments: Namespace) -> None:
    out = arguments.out
    check_outputs([out / name for name in _OUTPUTS], arguments.overwrite)
    model, people = Eigenfaces(rank=arguments.rank), read_people(arguments.folder)
    print_notices(arguments.folder, people.notices)
    # Every other picture is held out, unless that would leave its person unknown.
    held_out = torch.arange(len(people.labels)) % 2 == 1
    held_out &= torch.isin(people.labels, people.labels[~held_out])
    batches = list(
        zip(people.images[~held_out].split(512), people.labels[~held_out].split(512), strict=True)
    )
    model.fit(tqdm(batches, desc="Fitting", unit="batch", disable=None, leave=False))

    out.mkdir(parents=True, exist_ok=True)
    write_image(out / "mean.png", _as_bytes(model.mean))
    shown = model.eigenfaces[: 4 * _COLUMNS] if model.rank else torch.zeros_like(model.mean)[None]
    write_image(
        out / "eigenfaces.png",
        _as_bytes(make_grid(shown, _COLUMNS, normalize=True, scale_each=True)),
    )
    examples = people.images[held_out] if held_out.any() else people.images
    examples = examples[:: max(1, len(examples) // _COLUMNS)][:_COLUMNS] / 255
    pairs = torch.cat([examples, model.reconstruct(examples)])
    write_image(out / "reconstructions.png", _as_bytes(make_grid(pairs, len(examples))))
    torch.save(model.state_dict(), out / "model.pt")
    (out / "people.json").write_text(json.dumps(people.names))

    print(
        f"Rank {model.rank}, from {int((~held_out).sum())} pictures of {len(people.names)} people."
    )
    if held_out.any():
        right = model.predict(people.images[held_out]) == people.labels[held_out]
        print(
            f"Held-out accuracy: {right.float().mean():.1%} ({int(right.sum())} of {len(right)})."
        )
    else:
        print("No held-out accuracy: that needs two pictures of a person.")
    print(f"Wrote {out}")


def _as_bytes(picture: Tensor) -> Tensor:
    return (255 * picture).round().clamp(0, 255).to(torch.uint8)
