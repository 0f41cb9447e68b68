"""``specrank faces``."""

import json
from argparse import Namespace
from functools import partial

import torch
from torch import Tensor
from tqdm import tqdm

from ..extras import needs_extra
from ..faces.eigenfaces import Eigenfaces
from ..io.pictures.images import write_png
from ..io.pictures.people import read_people
from ..io.states import write_state
from ..io.writing import Writer, replace_together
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

    shown = model.eigenfaces[: 4 * _COLUMNS] if model.rank else torch.zeros_like(model.mean)[None]
    examples = people.images[held_out] if held_out.any() else people.images
    examples = examples[:: max(1, len(examples) // _COLUMNS)][:_COLUMNS] / 255
    pairs = torch.cat([examples, model.reconstruct(examples)])
    pictures = {
        "mean.png": model.mean,
        "eigenfaces.png": make_grid(shown, _COLUMNS, normalize=True, scale_each=True),
        "reconstructions.png": make_grid(pairs, len(examples)),
    }
    writers: dict[str, Writer] = {
        **{name: partial(write_png, _as_bytes(picture)) for name, picture in pictures.items()},
        "model.pt": partial(write_state, model.state_dict()),
        "people.json": lambda file: file.write(json.dumps(people.names).encode()),
    }
    replace_together(out, writers)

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
