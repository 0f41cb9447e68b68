"""Recognition against scikit-learn's PCA with nearest neighbours: python -m benchmarks.faces"""

from sklearn.decomposition import PCA
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline

import torch_specrank as sr
from benchmarks import datasets
from benchmarks.timing import race, row, table


def compare(name):
    (images, labels), (tests, truth) = datasets.faces(name)
    seconds, model = race({0: lambda: sr.Eigenfaces().fit(images, labels)}, 3)[0]
    peer = make_pipeline(PCA(model.rank, random_state=0), KNeighborsClassifier(1))
    peer_seconds, _ = race({0: lambda: peer.fit(images.flatten(1) / 255, labels)}, 3)[0]
    accuracy = float((model.predict(tests) == truth).float().mean())
    peer_accuracy = peer.score(tests.flatten(1) / 255, truth)
    row(name, model.rank, f"{accuracy:.1%}", seconds, f"{peer_accuracy:.1%}", peer_seconds)


if __name__ == "__main__":
    table("Recognition", "Set", "Rank", "Ours", "Fit, s", "PCA and 1-NN", "Fit, s")
    for name in ("orl", "yaleb"):
        compare(name)
