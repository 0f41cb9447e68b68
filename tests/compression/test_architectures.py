import pytest
import torch
import transformers as T
from torch import nn

import torch_specrank as sr


def count(model):
    return sum(value.numel() for value in model.parameters())


def test_whisper_whose_positions_are_the_same_in_every_sample():
    sizes = {"layers": 1, "attention_heads": 4, "ffn_dim": 128}
    config = T.WhisperConfig(
        vocab_size=200,
        d_model=64,
        num_mel_bins=40,
        max_source_positions=50,
        max_target_positions=12,
        begin_suppress_tokens=None,
        **{f"{part}_{name}": n for part in ("encoder", "decoder") for name, n in sizes.items()},
        **{f"{name}_token_id": 1 for name in ("pad", "bos", "eos", "decoder_start")},
    )
    model = T.WhisperForConditionalGeneration(config).eval()
    sounds = torch.randn(8, 8, 40, 100)
    batches = [{"input_features": x, "labels": torch.randint(3, 200, (8, 12))} for x in sounds]
    assert count(sr.compress(model, batches, size=0.4, progress=False)) < 0.6 * count(model)


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell, self.head = nn.GRUCell(32, 64), nn.Linear(64, 32)

    def forward(self, x):
        return self.head(self.cell(x))


@pytest.mark.filterwarnings("error")
def test_a_size_that_leaves_most_of_the_model_alone_says_so():
    model, x = Recurrent(), torch.randn(400, 32)
    with pytest.warns(UserWarning, match="95% will remain.*GRUCell") as caught:
        smaller = sr.compress(model, x, size=0.5)
    assert count(smaller) / count(model) == pytest.approx(0.95, abs=0.01)
    assert caught[0].filename == __file__
    sr.compress(model, x, size=0.5, layers="head")
