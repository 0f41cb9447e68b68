import os
import subprocess
import sys
from pathlib import Path

import peft
import pytest
import torch
import transformers as T
from torch import nn

import torch_specrank as sr
from tests.tiny_models import tiny
from torch_specrank import hf

IDS = (torch.arange(240)[:, None] + torch.arange(12)) % 23
DATA = [{"input_ids": ids, "labels": ids} for ids in IDS]


def model_of(kind):
    torch.manual_seed(0)
    model = tiny("llama")
    if kind == "lora":
        config = peft.LoraConfig(r=1, target_modules="all-linear", task_type="CAUSAL_LM")
        return peft.get_peft_model(model, config)
    for layer in model.model.layers:
        layer.mlp.up_proj = sr.LowRankLinear.from_dense(layer.mlp.up_proj, 1)
    return model


def trainer_of(kind, folder, is_added=False, **settings):
    quiet = {"report_to": "none", "disable_tqdm": True, "use_cpu": True}
    arguments = T.TrainingArguments(
        folder, max_steps=16, learning_rate=5e-3, save_steps=4, **quiet, **settings
    )
    callbacks = [] if is_added else [hf.SchedulerCallback(every=4)]
    trainer = T.Trainer(model_of(kind), arguments, None, DATA, DATA[:8], callbacks=callbacks)
    if is_added:
        trainer.add_callback(hf.SchedulerCallback(trainer, every=4))
    return trainer


def shapes(trainer):
    return [value.shape for value in trainer.model.parameters()]


@pytest.mark.skipif(torch.__version__ < "2.6", reason="the Trainer then loads no optimizer")
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("lora", {}),
        ("lora", {"is_added": True}),
        ("layers", {"restore_callback_states_from_checkpoint": True}),
    ],
)
def test_a_resumed_run_ends_where_the_whole_one_does(kind, options, tmp_path):
    whole, resumed = (trainer_of(kind, tmp_path / name, **options) for name in "ab")
    start = shapes(whole)
    whole.train()
    resumed.train(resume_from_checkpoint=str(tmp_path / "a/checkpoint-8"))
    assert shapes(whole) != start
    torch.testing.assert_close(resumed.model.state_dict(), whole.model.state_dict())
    saved = (each.state.stateful_callbacks["SchedulerCallback"] for each in (whole, resumed))
    assert [state["scheduler"]["steps"] for state in saved] == [16, 16]
    assert not any(module._forward_hooks for module in whole.model.modules())


@pytest.mark.parametrize("kind", ["lora", "layers"])
def test_the_best_model_comes_back_at_its_own_ranks(kind, tmp_path):
    # The highest loss counts as the best, so that is an early one, as after overfitting.
    best = {"metric_for_best_model": "loss", "greater_is_better": True}
    steps = {"eval_strategy": "steps", "eval_steps": 4}
    trainer = trainer_of(kind, tmp_path, load_best_model_at_end=True, **best, **steps)
    last = []
    trainer.add_callback(
        type(
            "Spy",
            (T.TrainerCallback,),
            {"on_step_end": lambda *_, **__: last.append(shapes(trainer))},
        )
    )
    trainer.train()
    assert shapes(trainer) == last[3] != last[-1]
    assert trainer.evaluate()["eval_loss"] == pytest.approx(trainer.state.best_metric, abs=1e-5)


def test_what_cannot_work_is_refused_at_once(tmp_path):
    with pytest.raises(ValueError, match="every"):
        hf.SchedulerCallback(every=1)
    with pytest.raises(TypeError, match="Pass the Trainer"):
        hf.SchedulerCallback(nn.Linear(2, 2))
    trainer = trainer_of("lora", tmp_path)
    trainer.args.fsdp = True
    with pytest.raises(ValueError, match="FSDP"):
        hf.SchedulerCallback(trainer)


@pytest.mark.skipif(sys.platform != "linux", reason="it names Linux's loopback interface")
def test_two_workers_resize_alike(tmp_path):
    launch = ["-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
    command = [sys.executable, *launch, "--nproc-per-node=2", "-m", "tests.hf.test_scheduling"]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
    root = Path(__file__).parents[2]
    subprocess.run([*command, tmp_path], cwd=root, env=environment, check=True, timeout=240)
    first, second = (torch.load(tmp_path / f"{worker}.pt") for worker in range(2))
    torch.testing.assert_close(first, second, atol=0, rtol=0)
    assert any(len(value) > 1 for name, value in first.items() if "lora_A" in name)


if __name__ == "__main__":
    with pytest.raises(ValueError, match="add_callback"):
        trainer_of("lora", sys.argv[1], ddp_backend="gloo")
    (worker := trainer_of("lora", sys.argv[1], is_added=True, ddp_backend="gloo")).train()
    torch.save(worker.model.state_dict(), Path(sys.argv[1], f"{os.environ['RANK']}.pt"))
