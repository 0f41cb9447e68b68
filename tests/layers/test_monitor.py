import copy

import pytest
import torch
from torch import nn

import torch_specrank as sr


def test_ranks_of_pixels_and_tokens_without_changing_training(device):
    model = nn.Sequential(
        nn.Conv2d(1, 24, 2),
        nn.ReLU(inplace=True),
        nn.Flatten(2),
        sr.LowRankLinear(81, 40, 6),
        nn.Dropout(),
    ).to(device)
    twin, x = copy.deepcopy(model), torch.randn(16, 1, 10, 10, device=device)
    torch.manual_seed(1)
    with sr.RankMonitor(model) as monitor:
        output = model(x)
        output.sum().backward()
    torch.manual_seed(1)
    expected = twin(x)
    expected.sum().backward()
    assert monitor.ranks() == {"0": 4, "3": 6}
    assert torch.equal(output, expected) and torch.equal(model[0].weight.grad, twin[0].weight.grad)


def test_hooks_go_on_exit_even_after_an_error():
    model = nn.TransformerEncoderLayer(16, 2, 32, batch_first=True).eval()
    with pytest.raises(KeyError), sr.RankMonitor(model) as monitor, torch.no_grad():
        model(torch.randn(8, 20, 16))
        model(torch.full((8, 20, 16), torch.nan))
        raise KeyError
    assert list(monitor.ranks()) == ["self_attn", "linear1", "linear2"]
    assert monitor.ranks()["linear1"] in (15, 16)  # layer norm takes one direction
    assert not any(module._forward_hooks for module in model.modules())
    with pytest.raises(ValueError, match="no module"):
        sr.RankMonitor(model, layers=["head"])
