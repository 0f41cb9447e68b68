import subprocess
import sys

import peft
import pytest
import torch
import transformers as T
from safetensors.torch import load_file

import torch_specrank as sr
from benchmarks.layers import size
from tests.tiny_models import CONFIGS, batches_for, tiny
from torch_specrank import hf


@pytest.mark.parametrize("kind", CONFIGS)
def test_what_save_pretrained_wrote_comes_back(kind, tmp_path):
    model, batches = tiny(kind), batches_for(kind, 4)
    smaller = sr.compress(model, batches, size=0.5)
    assert size(smaller) < 0.7 * size(model)
    for name, form in {"factors": smaller, "plain": sr.to_sequential(smaller)}.items():
        form.save_pretrained(tmp_path / name, max_shard_size="20KB")
        loaded = hf.load_pretrained(CONFIGS[kind][0], tmp_path / name)
        assert type(loaded) is type(model) and size(loaded) == size(form) and not loaded.training
        torch.testing.assert_close(loaded(**batches[0])[0], smaller(**batches[0])[0])


@pytest.mark.parametrize("kind", [kind for kind in ("vit", "fused") if kind in CONFIGS])
def test_folders_of_earlier_releases_have_the_names_that_transformers_prefers(kind, tmp_path):
    batches = batches_for(kind, 4)
    chosen = [n for n, m in tiny(kind).named_modules() if getattr(m, "out_features", 0) == 64]
    smaller = sr.compress(tiny(kind), batches, size=0.6, layers=chosen)
    del smaller._weight_conversions
    smaller.save_pretrained(tmp_path)
    loaded = hf.load_pretrained(T.AutoModel, tmp_path, dtype="auto")
    assert size(loaded) == size(smaller)
    torch.testing.assert_close(loaded(**batches[0])[0], smaller(**batches[0])[0])


def test_tied_weights_generation_settings_and_options(tmp_path):
    model, batches = tiny("llama"), batches_for("llama", 4)
    model.generation_config.max_new_tokens = 3
    smaller = sr.compress(model, batches, size=0.6)
    smaller.save_pretrained(tmp_path)
    ids, state = batches[0]["input_ids"][:1, :4], load_file(tmp_path / "model.safetensors")
    for loaded in (hf.load_pretrained(T.LlamaForCausalLM, tmp_path), sr.load_resized(model, state)):
        assert loaded.lm_head.weight is loaded.model.embed_tokens.weight
        assert torch.equal(loaded.generate(ids), smaller.generate(ids))
        assert loaded.generate(ids).shape == (1, 7)
    half = hf.load_pretrained(T.AutoModelForCausalLM, tmp_path, dtype=torch.bfloat16)
    assert {value.dtype for value in half.parameters()} == {torch.bfloat16}


def test_a_head_is_added_or_left(tmp_path):
    batches = batches_for("bert", 4)
    smaller = sr.compress(tiny("bert"), batches, size=0.5)
    smaller.save_pretrained(tmp_path / "body")
    headed = hf.load_pretrained(
        T.AutoModelForSequenceClassification, tmp_path / "body", num_labels=5
    )
    assert headed(**batches[0]).logits.shape == (8, 5)
    headed.save_pretrained(tmp_path / "headed")
    body = hf.load_pretrained(T.AutoModel, tmp_path / "headed")
    torch.testing.assert_close(body(**batches[0])[0], smaller(**batches[0])[0])
    with pytest.raises(FileNotFoundError, match="save_pretrained"):
        hf.load_pretrained(T.AutoModel, tmp_path)


def test_peft_takes_the_plain_form():
    batches = batches_for("bert", 4)
    plain = sr.to_sequential(sr.compress(tiny("bert"), batches, size=0.5))
    config = peft.LoraConfig(target_modules="all-linear", init_lora_weights=False)
    tuned = peft.get_peft_model(plain, config).eval()
    adapted = tuned(**batches[0])[0]
    torch.testing.assert_close(
        tuned.merge_and_unload()(**batches[0])[0], adapted, atol=1e-4, rtol=0
    )


def test_the_package_needs_no_extra():
    code = (
        "import sys; sys.modules.update(peft=None, transformers=None, safetensors=None);"
        "import torch_specrank as sr; print(sr.compress, sr.RankScheduler, sr.to_sequential);"
        "from torch_specrank import hf"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "to_sequential" in result.stdout and "'hf' extra" in result.stderr


def test_offloading_a_factored_layer_is_refused(tmp_path):
    model = tiny("gpt2")
    options = {"size": 0.6, "layers": "transformer.h.1"}
    sr.compress(model, batches_for("gpt2"), **options).save_pretrained(tmp_path)
    parts = ("wte", "wpe", "drop", "h.0", "h.1", "ln_f")
    places = dict.fromkeys(["lm_head", *(f"transformer.{name}" for name in parts)], "cpu")
    options = {"device_map": places | {"transformer.h.1": "disk"}, "offload_folder": tmp_path / "x"}
    with pytest.raises(ValueError, match="can't be offloaded"):
        hf.load_pretrained(type(model), tmp_path, **options)
