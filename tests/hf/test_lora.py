import copy
import runpy
import sys
from pathlib import Path

import peft
import pytest
import torch
import transformers as T
from torch import nn

import torch_specrank as sr
from benchmarks.lora import adapter_size
from tests.tiny_models import batches_for, tiny
from torch_specrank import hf


def assert_stock_peft_agrees(tuned, base, run, folder):
    tuned.eval().save_pretrained(folder)
    loaded = peft.PeftModel.from_pretrained(base, folder).eval()
    assert torch.equal(run(loaded), run(tuned))
    torch.testing.assert_close(run(loaded.merge_and_unload()), run(tuned), atol=2e-4, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:fan_in_fan_out")
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("bert", {"target_modules": "all-linear"}),
        ("bert", {"target_modules": ["query", "dense", "word_embeddings"], "use_rslora": True}),
        ("classifier", {"task_type": "SEQ_CLS", "rank_pattern": {"query": 2}, "use_dora": True}),
        ("gpt2", {"target_modules": "all-linear", "alpha_pattern": {"c_proj": 3}}),
        ("llama", {"task_type": "CAUSAL_LM", "init_lora_weights": "gaussian"}),
    ],
)
def test_add_lora_keeps_the_budget_and_saves_exactly(kind, options, tmp_path):
    config, batches = peft.LoraConfig(r=4, **options), batches_for(kind, 4)
    before, tuned = copy.deepcopy(config), hf.add_lora(tiny(kind), batches, config)
    assert config == before and isinstance(tuned, peft.PeftModel)
    budget = adapter_size(peft.get_peft_model(tiny(kind), config))
    assert budget - 64 <= adapter_size(tuned) <= budget

    def run(model):
        return model(**batches[0])[0]

    torch.testing.assert_close(run(tuned.eval()), run(tiny(kind)))
    for name, value in tuned.named_parameters():
        if "lora_B" in name:
            value.data.normal_(std=0.1)
    assert_stock_peft_agrees(tuned, tiny(kind), run, tmp_path)


def test_adapters_start_from_the_components_of_real_tokens():
    model, batches = tiny("bert"), batches_for("bert", padding=30)
    with torch.no_grad():
        rows = [model.embeddings(b["input_ids"])[b["attention_mask"].bool()] for b in batches]
    directions = torch.linalg.eigh(torch.cat(rows).T.cov()).eigenvectors.flip(1)
    tuned = hf.add_lora(model, batches, peft.LoraConfig(r=4, target_modules=["query", "value"]))
    attention = tuned.base_model.model.encoder.layer[0].attention.self
    for layer in (attention.query, attention.value):
        down = layer.lora_A["default"].weight
        assert (down @ directions[:, : len(down)]).diagonal().abs().min() > 0.99


def test_a_failure_leaves_the_model_as_it_was():
    model, config = tiny("classifier"), peft.LoraConfig(task_type="SEQ_CLS")
    names = list(model.state_dict())
    with pytest.raises(IndexError):
        hf.add_lora(model, [{"input_ids": torch.full((2, 4), 999)}], config)
    with pytest.raises(ValueError, match="pissa"):
        hf.add_lora(model, batches_for("bert"), peft.LoraConfig(init_lora_weights="pissa"))
    activated = peft.LoraConfig(alora_invocation_tokens=[5], task_type="CAUSAL_LM")
    with pytest.raises(ValueError, match="alora"):
        hf.add_lora(model, batches_for("bert"), activated)
    with pytest.raises(TypeError, match="LoraConfig"):
        hf.add_lora(model, batches_for("bert"), peft.IA3Config())
    assert list(model.state_dict()) == names and all(p.requires_grad for p in model.parameters())
    assert adapter_size(hf.add_lora(model, batches_for("bert"), config))


class Twins(nn.Module):
    """One layer's name is the end of the other's."""

    def __init__(self, width):
        super().__init__()
        torch.manual_seed(0)
        self.map, self.inner = (
            nn.Linear(width, width),
            nn.ModuleDict({"map": nn.Linear(width, width)}),
        )

    def forward(self, x):
        return torch.cat([self.map(x), self.inner.map(x)], 1)


def learn_changes(sizes, width=48, steps=300, budget=None, **options):
    """Adapts both layers to changes whose singular values are ``sizes``."""
    teacher = Twins(width).requires_grad_(False)
    for layer, values in zip((teacher.map, teacher.inner.map), sizes, strict=True):
        left, right = torch.linalg.qr(torch.randn(2, width, len(values))).Q
        layer.weight += left * torch.tensor(values) @ right.T
    tuned = peft.get_peft_model(Twins(width), peft.LoraConfig(target_modules=["map"], **options))
    optimizer = torch.optim.Adam(tuned.parameters(), 0.01)
    scheduler = sr.RankScheduler(tuned, optimizer, every=25, budget=budget)
    for x in torch.randn(steps, 128, width):
        optimizer.zero_grad()
        (tuned(x) - teacher(x) - 0.05 * torch.randn(128, 2 * width)).square().mean().backward()
        optimizer.step()
        before, ranks = tuned(x).detach(), scheduler.ranks()
        if scheduler.step() and all(scheduler.ranks()[name] >= ranks[name] for name in ranks):
            torch.testing.assert_close(tuned(x), before, atol=1e-4, rtol=0)
        assert budget is None or adapter_size(tuned) <= budget
    return tuned, list(scheduler.ranks().values())


@pytest.mark.parametrize("options", [{}, {"use_rslora": True, "rank_pattern": {"map": 5}}])
def test_the_scheduler_grows_one_adapter_and_shrinks_another(options, tmp_path):
    tuned, ranks = learn_changes(([1.0] * 7, [1.0] * 2), r=4, lora_alpha=4, **options)
    assert ranks == [7, 2]
    x = torch.randn(4, 48)
    assert_stock_peft_agrees(tuned, Twins(48), lambda model: model(x), tmp_path)
    config = peft.LoraConfig(target_modules=["map"], r=4, lora_alpha=4, **options)
    fresh = sr.load_resized(peft.get_peft_model(Twins(48), config), tuned.state_dict())
    assert torch.equal(fresh(x), tuned(x))


def test_a_budget_goes_to_the_larger_change():
    _, ranks = learn_changes(([2.0] * 7, [0.3] * 7), budget=8 * 96, r=4, lora_alpha=4)
    assert ranks[0] >= 6 and sum(ranks) == 8


def test_a_wide_adapter_grows_from_a_sketch():
    assert learn_changes(([9.0] * 3, [9.0]), width=1040, steps=26, r=1, lora_alpha=1)[1][0] == 3


def test_compress_leaves_adapters_whole():
    config = peft.LoraConfig(target_modules=["query"], init_lora_weights=False)
    batches = batches_for("bert", 4)
    smaller, report = sr.compress(
        peft.get_peft_model(tiny("bert"), config), batches, size=0.5, report=True
    )
    assert all(
        "adapter" in layer.reason for name, layer in report.layers.items() if "query" in name
    )
    adapted = smaller.eval()(**batches[0])[0]
    torch.testing.assert_close(
        smaller.merge_and_unload()(**batches[0])[0], adapted, atol=1e-4, rtol=0
    )


@pytest.mark.filterwarnings("ignore:'pin_memory'")
def test_the_trainer_example(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *"abcdefgh"]
    T.BertTokenizer({word: index for index, word in enumerate(words)}).save_pretrained("tiny")
    tiny("bert").save_pretrained("tiny")
    draws = torch.randint(5, 13, (600, 6)).tolist()
    lines = [" ".join(words[index] for index in draw) + f",{draw[0]}" for draw in draws]
    Path("texts.csv").write_text("\n".join(["text,category", *lines]))
    monkeypatch.setattr(sys, "argv", ["lora_trainer", "texts.csv", "tiny", "105"])
    runpy.run_path(str(Path(__file__).parents[2] / "examples/lora_trainer.py"))
    printed = capsys.readouterr().out
    assert ": ranks " in printed and "the same logits: True" in printed
