"""Of logits, only what they predict counts."""

import copy
import pickle

import pytest
import torch
import torch.nn.functional as F
import transformers as T
from torch import nn

import torch_specrank as sr
from tests.tiny_models import TEXT, batches_for, tiny
from torch_specrank.compression.outputs import Output

pytestmark = pytest.mark.filterwarnings("ignore:The batches have at most")


def ranks(report):
    return [layer.rank for layer in report.layers.values()]


@pytest.mark.parametrize("kind", ["untied", "classifier", "plain"])
def test_a_constant_on_all_logits_changes_nothing(kind):
    if kind == "plain":
        model = nn.Sequential(nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 32), nn.Linear(32, 5))
        batches, options = torch.randn(256, 32), {"layers": ["0", "2"], "logits": True}
    else:
        model, batches = tiny(kind), batches_for(kind, 4)
        options = {"layers": [name for name, _ in model.named_children()][:1]}
    shifted = copy.deepcopy(model)
    list(shifted.children())[-1].weight.data += torch.randn(32)
    a, b = (sr.compress(m, batches, size=0.5, report=True, **options)[1] for m in (model, shifted))
    assert ranks(a) == ranks(b) and a.error == pytest.approx(b.error, rel=0.02)


def test_the_gradient_is_autograds():
    output = Output(torch.randn(3, 4, 7).requires_grad_(), torch.rand(3, 4) > 0.3, is_logits=True)
    signs = Output(output.values, output.real).random_gradient(0)[1]
    (expected,) = torch.autograd.grad(output.rows().softmax(1).sqrt(), output.values, signs)
    torch.testing.assert_close(output.random_gradient(0)[1], expected[output.real])


def test_a_classifiers_sure_samples_count_as_much_as_its_doubtful_ones():
    logits = torch.tensor([[0.0, 0.3], [0.0, 8.0], [15.0, 0.0], [0.0, 500.0]])
    gradient = Output(logits, None, is_logits=True).random_gradient(0)[1]
    expected = torch.tensor([1.0, 1, 1, 0])[:, None].expand(4, 2) / 8**0.5
    torch.testing.assert_close(gradient.abs(), expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize(("classes", "passes"), [(2, 1), (3, 2), (10, 3)])
def test_there_are_no_more_backward_passes_than_free_probabilities(classes, passes):
    model, gradients = nn.Sequential(nn.Linear(40, 40), nn.Linear(40, classes)), []

    def forward(model, x):
        logits = model(x)
        if logits.requires_grad:
            logits.register_hook(gradients.append)
        return logits

    options = {"size": 0.5, "logits": True, "max_memory": 1e9}
    sr.compress(model, [torch.randn(20, 40)], forward=forward, **options)
    assert len(gradients) == passes + 1  # the last tests the factors


@pytest.mark.parametrize("kind", ["gpt2", "t5"])
def test_the_report_has_the_divergence_and_the_perplexities_of_the_held_out_batch(kind):
    model, batches = tiny(kind), batches_for(kind, 4)
    if kind == "t5":
        for batch in batches:
            batch["labels"] = batch.pop("decoder_input_ids").contiguous()
        model.config.decoder_start_token_id = 0
    smaller, report = sr.compress(model, batches, size=0.3, report=True)
    ids, real = batches[-1]["input_ids"], batches[-1]["attention_mask"].bool()
    before, after = (m(**{"labels": ids.where(real, -100)} | batches[-1]) for m in (model, smaller))
    assert report.perplexity_before == pytest.approx(before.loss.exp().item(), rel=1e-4)
    assert report.perplexity_after == pytest.approx(after.loss.exp().item(), rel=1e-4)
    logs = [
        each.logits.log_softmax(-1)[real if kind == "gpt2" else ...] for each in (after, before)
    ]
    divergence = F.kl_div(*logs, reduction="none", log_target=True).sum(-1).mean().item()
    assert report.kl_divergence == pytest.approx(divergence, rel=0.01)
    assert f"Perplexity: {report.perplexity_before:.1f} to" in str(
        pickle.loads(pickle.dumps(report))
    )


def test_a_language_model_in_plain_torch():
    class Model(nn.Sequential):
        def forward(self, tokens):
            return self[2](self[1](self[0](tokens))[0])

    model = Model(nn.Embedding(50, 16), nn.GRU(16, 16, batch_first=True), nn.Linear(16, 50))
    tokens = torch.randint(50, (4, 8, 10))
    report = sr.compress(model, tokens.unbind(), size=0.5, report=True)[1]
    loss = F.cross_entropy(model(tokens[-1])[:, :-1].transpose(1, 2), tokens[-1, :, 1:])
    assert report.perplexity_before == pytest.approx(loss.exp().item(), rel=1e-4)


@pytest.mark.parametrize(
    ("kind", "options", "has_divergence"),
    [
        (T.BertForMaskedLM, {}, True),
        (T.BertForTokenClassification, {}, True),
        (T.BertForSequenceClassification, {"num_labels": 1}, False),
        (T.BertForSequenceClassification, {"problem_type": "multi_label_classification"}, False),
        (T.BertForQuestionAnswering, {"num_labels": 2}, False),
        (T.BertModel, {"vocab_size": 32}, False),
    ],
)
def test_other_heads_have_no_perplexity(kind, options, has_divergence):
    model, batches = kind(T.BertConfig(**TEXT | options)), torch.randint(32, (2, 4, 6)).unbind()
    report = sr.compress(model, batches, size=0.7, report=True, max_memory=1e9)[1]
    assert report.perplexity_before is None
    assert (report.kl_divergence is not None) == has_divergence


def test_short_sequences_are_pointed_out():
    with pytest.warns(UserWarning, match="at most 12 tokens, and the model takes 64") as caught:
        report = sr.compress(tiny("gpt2"), batches_for("gpt2", 2, 20), size=0.5, report=True)[1]
    assert "at most 12 tokens" in str(report) and caught[0].filename == __file__
    longer = torch.randint(60, (2, 2, 32)).unbind()
    assert not sr.compress(tiny("gpt2"), longer, size=0.5, report=True)[1].notes
