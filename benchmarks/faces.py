"""Recognition, and telling strangers apart: python -m benchmarks.faces [SECTION ...]"""

import statistics

import torch
import torch.nn.functional as F
from sklearn.decomposition import PCA
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline

import torch_specrank as sr
from benchmarks import datasets
from benchmarks.timing import race, row, run_sections, table


def recognition():
    table("Recognition", "Set", "Rank", "Ours", "Fit, s", "PCA and 1-NN", "Fit, s")
    for name in ("orl", "yaleb"):
        _compare(name)


def _compare(name):
    (images, labels), (tests, truth) = datasets.faces(name)
    seconds, model = race({0: lambda: sr.Eigenfaces().fit(images, labels)}, 3)[0]
    peer = make_pipeline(PCA(model.rank, random_state=0), KNeighborsClassifier(1))
    peer_seconds, _ = race({0: lambda: peer.fit(images.flatten(1) / 255, labels)}, 3)[0]
    accuracy = float((model.predict(tests) == truth).float().mean())
    peer_accuracy = peer.score(tests.flatten(1) / 255, truth)
    row(name, model.rank, f"{accuracy:.1%}", seconds, f"{peer_accuracy:.1%}", peer_seconds)


def by_person(name):
    """Each person's pictures, at half their size."""
    images, labels = (torch.cat(field) for field in zip(*datasets.faces(name), strict=True))
    return [F.avg_pool2d(images[labels == person] / 255, 2) for person in labels.unique()]


def stranger_aucs(pictures, people, photos, seed):
    """How often a stranger lies further off than an enrolled person: by us, and by raw pixels."""
    generator = torch.Generator().manual_seed(seed)
    drawn = [pictures[i] for i in torch.randperm(len(pictures), generator=generator)]
    drawn = [own[torch.randperm(len(own), generator=generator)] for own in drawn]
    enrolled = torch.cat([own[:photos] for own in drawn[:people]])
    tests = torch.cat([own[5:10] for own in drawn])
    model = sr.Eigenfaces().fit(enrolled, torch.arange(people).repeat_interleave(photos))
    ours = model.predict(tests, return_distance=True)[1]
    pixels = torch.cdist(tests.flatten(1).double(), enrolled.flatten(1).double()).amin(1)
    return [roc_auc_score(torch.arange(len(tests)) >= 5 * people, each) for each in (ours, pixels)]


def strangers():
    table("Strangers: AUC, ours / raw pixels", "Set", "People", "1 photo", "2 photos", "5 photos")
    for name, most in (("orl", 20), ("yaleb", 9)):
        pictures = by_person(name)
        for people in (1, 2, 5, most):
            cells = []
            for photos in (1, 2, 5):
                draws = [stranger_aucs(pictures, people, photos, seed) for seed in range(20)]
                means = map(statistics.mean, zip(*draws, strict=True))
                cells.append(" / ".join(f"{mean:.3f}" for mean in means))
            row(name, people, *cells)


if __name__ == "__main__":
    run_sections([recognition, strangers])
