"""``torch.distributed.checkpoint``, by the manual's way for states whose shapes have changed."""

import peft
import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.distributed.checkpoint.state_dict import (
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)

import torch_specrank as sr
from tests.tiny_models import batches_for, tiny
from torch_specrank import hf

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is")


@pytest.fixture
def reloaded(tmp_path):
    def through_a_checkpoint(state):
        dcp.save(state, checkpoint_id=tmp_path / "checkpoint")
        dcp_to_torch_save(tmp_path / "checkpoint", tmp_path / "whole.pt")
        return torch.load(tmp_path / "whole.pt")

    return through_a_checkpoint


def test_resized_layers_go_on_training(reloaded):
    def build():
        model = nn.Sequential(sr.LowRankLinear(32, 32, 1))
        optimizer = torch.optim.Adam(model.parameters(), 0.02)
        return model, optimizer, sr.RankScheduler(model, optimizer, every=20)

    def train(model, optimizer, scheduler, batches):
        for x in batches:
            optimizer.zero_grad()
            (model(x) - x * (torch.arange(32) < 4)).square().mean().backward()
            optimizer.step()
            scheduler.step()

    batches, first, second = torch.randn(80, 64, 32), build(), build()
    train(*first, batches[:40])
    model, optimizer, scheduler = first
    named = get_optimizer_state_dict(model, optimizer)
    saved = reloaded(
        {"model": model.state_dict(), "optimizer": named, "ranks": scheduler.state_dict()}
    )
    second[0].load_state_dict(saved["model"])
    set_optimizer_state_dict(*second[:2], saved["optimizer"])
    second[2].load_state_dict(saved["ranks"])
    for run in (first, second):
        train(*run, batches[40:])
    assert second[0][0].rank == 4 and torch.equal(second[0][0].weight, model[0].weight)


def test_compressed_layers_of_any_rank(reloaded):
    saved = nn.Sequential(sr.LowRankLinear(8, 8, 0), sr.LowRankLinear(8, 8, 3))
    fresh = nn.Sequential(nn.Linear(8, 8), nn.Linear(8, 8))
    loaded, x = sr.load_resized(fresh, reloaded(saved.state_dict())), torch.randn(5, 8)
    assert torch.equal(loaded(x), saved(x))


def test_adapters(reloaded):
    batches, config = batches_for("bert"), {"r": 4, "target_modules": ["query", "dense"]}
    saved = hf.add_lora(tiny("bert"), batches, peft.LoraConfig(**config))
    fresh = peft.get_peft_model(tiny("bert"), peft.LoraConfig(**config))
    loaded = sr.load_resized(fresh, reloaded(saved.state_dict()))
    torch.testing.assert_close(loaded.state_dict(), saved.state_dict())


def test_eigenfaces(reloaded):
    people, labels = torch.rand(5, 1, 16, 12), torch.arange(5).repeat(6)
    saved = sr.Eigenfaces().fit(people[labels] + 0.05 * torch.randn(30, 1, 16, 12), labels)
    (loaded := sr.Eigenfaces()).load_state_dict(reloaded(saved.state_dict()))
    assert loaded.predict(people).tolist() == [0, 1, 2, 3, 4]


def test_the_video_model(reloaded):
    frames = (torch.rand(3, 48, 64) / 2).repeat(24, 1, 1, 1) + 0.01 * torch.rand(24, 3, 48, 64)
    frames[-1, :, 10:30, 20:40] = 1
    (saved := sr.BackgroundSubtractor())(frames[:20])
    (loaded := sr.BackgroundSubtractor()).load_state_dict(reloaded(saved.state_dict()))
    masks = loaded(frames[20:])
    assert masks[-1, 20, 30] and torch.equal(masks, saved(frames[20:]))
