import anndata
import numpy as np
import pytest
import scipy.sparse as sp

import torch_specrank as sr
from torch_specrank.sklearn import AdaptivePCA

RNG = np.random.default_rng(0)
COUNTS = (RNG.poisson(0.3, (9000, 4)) @ RNG.poisson(0.2, (4, 600))).astype("f4")


def test_the_object_itself_points_to_its_matrix():
    cells = anndata.AnnData(sp.csr_matrix(COUNTS))
    tolerant = sr.StreamingPCA(600, allow_nan=True)
    for call in (sr.estimate_rank, AdaptivePCA().fit, sr.AdaptiveRank(600).update, tolerant.update):
        with pytest.raises(TypeError, match=r"pass its \.X"):
            call(cells)


@pytest.mark.parametrize("layout", [sp.csr_matrix, sp.csc_matrix])
def test_a_backed_sparse_matrix_is_read_in_slices(layout, tmp_path, monkeypatch):
    anndata.AnnData(layout(COUNTS)).write_h5ad(tmp_path / "cells.h5ad")
    backed = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r").X
    assert int(sr.estimate_rank(backed)) == 4
    read, taken = type(backed).__getitem__, []

    def noted(self, index):
        taken.append((part := read(self, index)).shape[0])
        return part

    monkeypatch.setattr(type(backed), "__getitem__", noted)
    pca = AdaptivePCA().fit(backed)
    np.testing.assert_allclose(pca.inverse_transform(pca.transform(backed)), COUNTS, atol=0.01)
    assert pca.n_components_ == 4 and 0 < max(taken) < len(COUNTS)
