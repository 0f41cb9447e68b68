"""The module paths of earlier releases. Pickles name them, so they stay importable."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_ROOT = "torch_specrank."
_OF_THE_SKETCH = ("sketch", "growth", "increment", "subspace")


def _moved(old: str, new: str, files: str) -> dict[str, str]:
    return {f"{old}.{file}": f"{new}.{file}" for file in files.split()}


#: Where each module went.
MODULES = {
    # Format 1
    "spectral": "rank",
    **_moved("spectral", "density", "chebyshev kpm lanczos measure probes quadrature"),
    **_moved("spectral", "rank", "block_lanczos estimate result subspace svd"),
    "spectral.criterion": "rules.criterion",
    "spectral.density": "density.spectral_density",
    "spectral.finding": "legacy.estimates",
    "spectral.gaps": "legacy.estimates",
    "spectral.working": "operators.hermitian",
    # Format 2
    **_moved("cli", "cli.video", "footage panels scan threads writer"),
    "cli.video_output": "cli.video.output",
    **_moved("io", "io.tables", "bulk cells delimited header"),
    **_moved("io", "io.video", "addresses decoding frames live pages pixel_formats"),
    **_moved("io", "io.pictures", "images people"),
    "io.matrix_market": "io.matrices.matrix_market",
    "io.picture_files": "io.pictures.files",
    "io.video_writer": "io.video.writer",
    "layers.compression": "compression",
    **_moved("layers.compression", "compression", "allocation factoring obstacles outputs probing"),
    **_moved("layers.compression", "compression", "recovery reference report run search"),
    **_moved("layers", "monitor", "backlog monitor"),
    **_moved("layers", "scheduling", "budget optimizers proposals resizing"),
    "layers.evidence": "scheduling.gradient_statistics",
    "layers.scheduler": "scheduling.scheduler",
    "operators.working": "operators.hermitian",
    "rank.finding": "rank.solution",
    "rank.trial": "rank.strategy",
    "streaming.full": "streaming.covariance.full",
    "streaming.full_pca": "streaming.covariance.full",
    **dict.fromkeys(("streaming.holding", "streaming.width"), "streaming.rank"),
    "streaming.holes": "streaming.preprocessing.missing",
    **{f"streaming.{file}": "streaming.covariance.sketch" for file in _OF_THE_SKETCH},
    "vision": "video",
    **_moved("vision", "faces", "eigenfaces gallery"),
    **_moved("vision", "video", "background demo_scene detection events filters first_look fit"),
    **_moved("vision", "video", "levels noise scene_model scoring"),
    "vision.face_metric": "faces.metric",
    "vision.layout": "frames",
    # Format 3
    **dict.fromkeys(("streaming.notices", "streaming.running"), "streaming.warnings"),
}
#: The members that didn't go with their module, or not under their name.
MEMBERS = {
    "spectral.finding.Finding": "legacy.estimates.OldSolution",
    "spectral.gaps.Gaps": "legacy.estimates.Record",
    "spectral.result._Kept": "legacy.estimates.Record",
    "layers.evidence.Evidence": "scheduling.gradient_statistics.GradientSums",
    "layers.evidence.Findings": "scheduling.gradient_statistics.GradientStatistics",
    "layers.scheduler._History": "scheduling.proposals.History",
    "streaming.notices.Notices": "streaming.warnings.StreamWarnings",
    "streaming.running.Notes": "legacy.estimates.Record",
    "vision.eigenfaces._FacePCA": "streaming.pca.StreamingPCA",
    "vision.scene_model._ScenePCA": "streaming.pca.StreamingPCA",
}


class _OldPaths(MetaPathFinder, Loader):
    """Answers an old path with an empty module, which looks each name up where it is now."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        is_old = name.startswith(_ROOT) and name.removeprefix(_ROOT) in MODULES
        return ModuleSpec(name, self, is_package=True) if is_old else None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix(_ROOT)

        def member(name: str) -> object:
            if f"{old}.{name}" in MODULES:
                return import_module(f"{module.__name__}.{name}")
            if name.startswith("__"):  # tools ask every module for these
                raise AttributeError(name)
            home, _, name = MEMBERS.get(f"{old}.{name}", f"{MODULES[old]}.{name}").rpartition(".")
            return getattr(import_module(_ROOT + home), name)

        vars(module)["__getattr__"] = member


def install() -> None:
    # First, since an upgrade in place may leave an old folder behind, empty but for its cache.
    sys.meta_path.insert(0, _OldPaths())
