"""A PCA behind layers that train, and ``min_rank``."""

import copy

import pytest
import torch
from torch import nn

import torch_specrank as sr
from benchmarks import in_a_network, planted

X = planted.spiked(120, 1500, 4, 4).float()


def encoded(rows):
    return rows * torch.ones((), requires_grad=True)


@pytest.mark.parametrize("whiten", [False, True])
def test_the_default_keeps_up_with_a_guess_on_embeddings(data, whiten):
    task = in_a_network.TASKS["Banking77, embeddings"]()
    ours, guess = (
        in_a_network.train(task, {"whiten": whiten, **rank}, steps=200)[0]
        for rank in ({}, {"rank": 64})
    )
    assert ours >= guess - 1.5 and guess > 70


def test_white_outputs_still_train_their_encoder():
    encoder, pca = nn.Linear(32, 32), sr.StreamingPCA(32, half_life=5000, steady=True)
    nn.init.orthogonal_(encoder.weight)
    model = nn.Sequential(encoder, pca, nn.Linear(32, 4))
    optimizer = torch.optim.Adam(model.parameters(), 1e-2)
    for x in torch.randn(150, 64, 32):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x), x[:, :4].argmax(1)).backward()
        optimizer.step()
    x = torch.randn(500, 32)
    assert (model.eval()(x).argmax(1) == x[:, :4].argmax(1)).float().mean() > 0.85


@pytest.mark.parametrize("every", [None, 2, "manual"])
def test_only_scores_for_an_encoder_get_spare_directions(form, every):
    def rank_of(call, kind=sr.StreamingPCA, **options):
        module = kind(120, covariance=form, every=every, **options)
        for batch in X.split(250):
            call(module, batch)
        module.refresh()
        assert int(module.estimate()) == module.rank
        return module.rank

    assert rank_of(lambda pca, x: pca(encoded(x))) == 4 + 12
    assert rank_of(lambda pca, x: pca(x)) == rank_of(lambda pca, x: pca.update(encoded(x))) == 4
    assert rank_of(lambda pca, x: pca(encoded(x)), rule="auto") == 4
    assert rank_of(lambda tracker, x: tracker(encoded(x)), sr.AdaptiveRank) == 4


def test_a_layer_keeps_its_rank_when_its_encoder_freezes_and_when_it_is_loaded():
    pca, loaded = (sr.StreamingPCA(120, half_life=100) for _ in range(2))
    pca(encoded(X[:300]))
    rank = pca.rank
    loaded.load_state_dict(copy.deepcopy(pca.state_dict()))
    for module in (pca, loaded):
        for batch in torch.randn(10, 300, 120):
            module(batch)
        assert module.rank == rank > 12
    pca.reset()
    pca(X)
    assert pca.rank == 4


@pytest.mark.skipif(torch.__version__ < "2.5", reason="its compiler breaks the graph")
def test_a_compiled_manual_forward_notices_its_encoder():
    torch.compiler.reset()
    model = nn.Sequential(nn.Linear(120, 24), sr.StreamingPCA(24, every="manual"))
    torch.compile(model, backend="eager", fullgraph=True)(X)
    model[1].refresh()
    assert model[1].rank > 12


@pytest.mark.filterwarnings("error")
def test_rank_zero_behind_an_encoder_warns_and_min_rank_mends_it():
    noise = torch.randn(400, 20)
    with pytest.warns(UserWarning, match="min_rank"):
        assert not sr.StreamingPCA(20, rule="signal")(encoded(noise)).any()
    assert not sr.StreamingPCA(20, rule="signal")(noise).any()
    scores = sr.StreamingPCA(20, rule="signal", min_rank=3)(encoded(noise))
    assert scores.count_nonzero(1).eq(3).all()


@pytest.mark.filterwarnings("error")
def test_an_encoders_dying_units_raise_no_warning():
    rows = X * torch.tensor([1.0] * 10 + [1e-5] * 110)
    with pytest.warns(UserWarning, match="rounding"):
        sr.StreamingPCA(120, covariance="sketch")(rows)
    assert sr.StreamingPCA(120, covariance="sketch")(encoded(rows)).any()


@pytest.mark.parametrize("size", [1, 100])
@pytest.mark.parametrize("least", [2, 50])
def test_min_rank_keeps_the_leading_components(form, least, size):
    pca = sr.StreamingPCA(120, min_rank=least, covariance=form)
    pca.update(X[:size])
    assert pca.rank >= least
    for batch in X[size:].split(100):
        pca.update(batch)
    rank = max(least, 4)
    assert pca.rank == int(pca.estimate()) == rank
    torch.testing.assert_close(
        pca.components @ pca.components.T, torch.eye(rank), atol=1e-4, rtol=0
    )
    best = torch.linalg.eigvalsh(X.T.cov())[-rank:].sum()
    assert pca.transform(X).var(0).sum() >= 0.97 * best


def test_min_rank_of_many_streams_and_its_errors():
    tracker = sr.AdaptiveRank(120, num_streams=8, min_rank=2)
    tracker.update(torch.stack([X, *torch.randn(7, *X.shape)], 1))
    assert tracker.rank.tolist() == [4] + [2] * 7
    for options in ({"min_rank": 65}, {"min_rank": -1}, {"min_rank": 5, "rank": 4}):
        with pytest.raises(ValueError, match="min_rank"):
            sr.StreamingPCA(120, **options)
