import peft
import pytest
import torch
import transformers as T

import torch_specrank as sr
from tests.tiny_models import batches_for, tiny
from torch_specrank import hf


@pytest.mark.parametrize(
    ("kind", "values", "attention"),
    [
        ("bert", "value", "encoder.layer.0.attention.self"),
        ("llama", "v_proj", "model.layers.0.self_attn"),
        ("t5", "v", "encoder.block.0.layer.0.SelfAttention"),
        ("gpt2", "c_attn", "transformer.h.0.attn"),
    ],
)
def test_each_head_has_the_rank_of_its_values(kind, values, attention):
    model = tiny(kind)
    weight = model.get_submodule(f"{attention}.{values}").weight.detach()
    for head, rank in zip(
        (weight.T[-32:] if kind == "gpt2" else weight).chunk(2), (2, 5), strict=True
    ):
        head.copy_(torch.randn(len(head), rank) @ torch.randn(rank, 32))
    with sr.RankMonitor(model, layers=[f"{attention}.{values}"], heads=True) as monitor:
        for batch in batches_for(kind):
            model(**batch)
    assert monitor.head_ranks() == {attention: [2, 5]}
    real = sum(batch["attention_mask"].sum() for batch in batches_for(kind))
    assert monitor.trackers[f"{attention}/heads"].samples_seen == real


def test_heads_under_adapters_and_of_pictures():
    adapted = peft.get_peft_model(tiny("bert"), peft.LoraConfig(target_modules="all-linear"))
    for model, kind, count in ((adapted, "bert", 2), (tiny("vit"), "vit", 1)):
        with sr.RankMonitor(model, heads=True) as monitor:
            model(**batches_for(kind)[0])
        assert [len(ranks) for ranks in monitor.head_ranks().values()] == [2] * count


class Reporter(T.TrainerCallback):
    def __init__(self):
        self.logs = []

    def on_log(self, args, state, control, logs, **_):
        self.logs.append((state.global_step, dict(logs)))


def test_the_trainers_reporters_get_the_metrics_of_the_last_steps(tmp_path):
    data = [{"input_ids": ids, "labels": ids} for ids in torch.randint(3, 60, (8, 12))]
    steps = {"max_steps": 4, "logging_steps": 2, "eval_strategy": "steps", "save_strategy": "no"}
    quiet = {"report_to": "none", "disable_tqdm": True, "use_cpu": True}
    arguments = T.TrainingArguments(tmp_path, learning_rate=0.05, **steps, **quiet)
    model, reporter, outputs = tiny("llama"), Reporter(), []
    layer = model.get_submodule(name := "model.layers.1.mlp.down_proj")
    layer.register_forward_hook(lambda m, _, y: outputs.append(y.detach()) if m.training else None)
    trainer = T.Trainer(model, arguments, None, data, data, callbacks=[reporter])
    trainer.add_callback(hf.RankCallback(trainer, layers=[name], rankme=True))
    trainer.train()
    ours = [(step, logs) for step, logs in reporter.logs if f"rankme/{name}" in logs]
    assert [step for step, logs in reporter.logs if "loss" in logs] == [2, 4]
    assert [step for step, _ in ours] == [2, 4]
    expected = float(torch.cat(outputs[2:]).flatten(0, 1).var(0, correction=0).sum())
    assert ours[1][1][f"variance/{name}"] == pytest.approx(expected, rel=1e-3)
    assert len(layer._forward_hooks) == 1
    with pytest.raises(TypeError, match="Pass the Trainer"):
        hf.RankCallback(model)
