"""A model that leaves little room beside it, or that is spread over devices."""

import copy
import tempfile
import weakref

import accelerate
import pytest
import torch
import transformers as T
from torch import nn

import torch_specrank as sr
from benchmarks.timing import TensorBytes
from tests.tiny_models import batches_for, tiny
from torch_specrank.compression import memory

pytestmark = pytest.mark.filterwarnings("ignore:The batches have at most")


def llama(depth, words=100, width=64):
    sizes = {"hidden_size": width, "intermediate_size": 11 * width // 4, "num_attention_heads": 4}
    return T.LlamaForCausalLM(T.LlamaConfig(vocab_size=words, num_hidden_layers=depth, **sizes))


def peak(model, length=8, **options):
    batches = torch.randint(100, (2, 1, length)).unbind()
    with TensorBytes(model) as held:
        sr.compress(model, batches, size=0.6, layers="model.layers", **options)
    return held.peak


def test_a_copy_takes_under_twice_the_models_bytes():
    model = llama(4).bfloat16()
    assert peak(model) < 2 * 2 * model.num_parameters()


def test_in_place_the_peak_is_flat_in_depth():
    shallow, deep = (peak(llama(depth), 32, inplace=True, max_memory=6e5) for depth in (2, 6))
    assert deep < 1.2 * shallow < 1.2e6


def test_few_copies_of_the_logits_are_held():
    assert peak(llama(1, 4000, 16), 128, report=True) < 5 * 4 * 128 * 4000


@pytest.mark.parametrize(("kind", "aim"), [("gpt2", {"tolerance": 0.3}), ("t5", {"size": 0.6})])
def test_the_memory_changes_nothing_in_the_result(kind, aim, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    model, batches = tiny(kind), batches_for(kind, 2)
    roomy, expected = sr.compress(model, batches, report=True, max_memory=1e9, **aim)
    tight, report = sr.compress(model, batches, report=True, max_memory=5e4, inplace=True, **aim)
    assert tight is model and str(report) == str(expected) and not list(tmp_path.glob("tmp*"))
    assert report.parameters_after == model.num_parameters() < report.parameters_before
    torch.testing.assert_close(tight(**batches[0])[0], roomy(**batches[0])[0], atol=1e-3, rtol=0)
    assert model.config.use_cache and all(p.requires_grad for p in model.parameters())


def test_a_copy_shares_no_memory_and_in_place_frees_the_weights():
    model, x = nn.Sequential(nn.Linear(32, 32), nn.LayerNorm(32)), torch.randn(64, 32)
    smaller = sr.compress(model, x, size=0.5)
    assert smaller[1].weight.data_ptr() != model[1].weight.data_ptr()
    storage = weakref.ref(model[0].weight.untyped_storage())
    sr.compress(model, x, size=0.5, inplace=True, recover=2)
    assert storage() is None and model[0].rank == smaller[0].rank


@pytest.mark.parametrize("step", ["put", "take"])
def test_a_failure_in_place_leaves_a_model_that_works(step, monkeypatch):
    model, batches = tiny("llama"), batches_for("llama", 2)
    expected, works, calls = model(**batches[0]).logits, getattr(memory.Shelf, step), iter(range(9))

    def failing(*args, **kwargs):
        if next(calls) == 3:
            raise KeyboardInterrupt
        return works(*args, **kwargs)

    monkeypatch.setattr(memory.Shelf, step, failing)
    with pytest.raises(KeyboardInterrupt):
        sr.compress(model, batches, size=0.8, inplace=True)
    count = sum(isinstance(module, sr.LowRankLinear) for module in model.modules())
    error = (model(**batches[0]).logits - expected).norm() / expected.norm()
    assert (count, error) == (0, 0) if step == "put" else count == 3 and error < 0.1


def test_blocks_that_cannot_run_twice():
    class Caching(nn.Sequential):
        def forward(self, x, cache):
            cache.append(self[0](x).tanh())
            return self[1](torch.cat(cache).tanh()[-len(x) :])

    class Model(nn.ModuleList):
        def forward(self, x):
            return self[1](self[0](x, []), [])

    model = Model(Caching(nn.Linear(16, 16), nn.Linear(16, 16)) for _ in "ab")
    x = torch.randn(256, 16)
    tight, roomy = (sr.compress(model, x, size=0.6, max_memory=room) for room in (1e3, 1e9))
    torch.testing.assert_close(tight(x), roomy(x))


@pytest.mark.parametrize("inplace", [False, True])
def test_a_model_with_a_device_map(inplace):
    model, batches = tiny("untied"), batches_for("untied", 2)
    expected = sr.compress(model, batches, size=0.6)(**batches[0]).logits
    model = accelerate.dispatch_model(model, {"model": "cpu", "lm_head": "cpu"}, force_hooks=True)
    smaller = sr.compress(model, batches, size=0.6, inplace=inplace)
    for form in (smaller, sr.to_sequential(smaller)):
        torch.testing.assert_close(form(**batches[0]).logits, expected)
        assert (
            hasattr(up := form.model.layers[0].mlp.up_proj, "_hf_hook")
            and type(up) is not nn.Linear
        )
    assert smaller.to(torch.float64).dtype == torch.float64
    assert inplace or model.dtype == torch.float32


def test_offloaded_layers_stay_as_they_are(tmp_path):
    model, batches = tiny("untied"), batches_for("untied", 2)
    places = dict.fromkeys(["lm_head", "model.norm", "model.rotary_emb", "model.layers.1"], "cpu")
    places |= dict.fromkeys(["model.embed_tokens", "model.layers.0"], "disk")
    spread = accelerate.dispatch_model(copy.deepcopy(model), places, offload_dir=tmp_path)
    smaller, report = sr.compress(spread, batches, size=0.6, report=True)
    assert report.layers["model.layers.0.mlp.up_proj"].reason == "its weight is offloaded"
    expected = sr.compress(model, batches, size=0.6, layers=["model.layers.1", "lm_head"])
    torch.testing.assert_close(smaller(**batches[0]).logits, expected(**batches[0]).logits)


@pytest.mark.parametrize(
    ("options", "words"), [({"max_memory": "4GB"}, "bytes"), ({"inplace": True}, "single layer")]
)
def test_bad_options(options, words):
    with pytest.raises(ValueError, match=words):
        sr.compress(nn.Linear(8, 8), torch.randn(64, 8), **options)
