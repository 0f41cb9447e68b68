"""Compressing pretrained language models: python -m benchmarks.language_models [SECTION ...]"""

import copy
import csv
import gzip
import math
import warnings
from contextlib import ExitStack
from functools import partial

import torch
import transformers
from torch import nn

import torch_specrank as sr
from benchmarks.datasets import folder
from benchmarks.timing import TensorBytes, race, row, run_sections, table

#: Each model's name on the hub, the module that holds its blocks, and the windows that score it.
MODELS = {
    "distilgpt2": ("distilbert/distilgpt2", "transformer.h", 64),
    "smollm2": ("HuggingFaceTB/SmolLM2-135M-Instruct", "model.layers", 32),
    "gpt2": ("openai-community/gpt2", "transformer.h", 64),
}
CHARACTERS = 9  # more than a token has, on average


def compress(*args, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The batches have at most")
        return sr.compress(*args, progress=False, **options)


class Task:
    """A model, and WikiText-2 to calibrate and score it on."""

    def __init__(self, name):
        hub_name, self.blocks, self._scored = MODELS[name]
        load = transformers.AutoModelForCausalLM.from_pretrained
        self.model = load(hub_name, dtype=torch.float32).eval()
        self._tokenizer = transformers.AutoTokenizer.from_pretrained(hub_name)

    def windows(self, part, count, length=128):
        """Evenly spaced over the text."""
        text = gzip.decompress((folder() / f"models/wikitext2-{part}.txt.gz").read_bytes()).decode()
        span = CHARACTERS * length
        starts = [text.index(" ", index * (len(text) - span) // count) for index in range(count)]
        pieces = [text[start : start + span] for start in starts]
        ids = self._tokenizer(pieces, truncation=True, max_length=length)["input_ids"]
        return torch.tensor(ids)

    def calibration(self, count=32, length=128):
        windows = self.windows("valid", count, length)
        return [{"input_ids": ids} for ids in windows.split(max(512 // length, 1))]

    def compressed(self, size, batches=None, **options):
        batches = batches or self.calibration()
        return compress(self.model, batches, size=size, layers=[self.blocks], **options)

    @torch.no_grad()
    def perplexity(self, model, length=128):
        windows = self.windows("test", self._scored * 128 // length, length)
        losses = [model(ids, labels=ids).loss for ids in windows.split(max(512 // length, 1))]
        return math.exp(torch.stack(losses).mean())


@torch.no_grad()
def whitened_truncation(task, size):
    """SVD-LLM's truncation (Wang and others, 2024): the least error in each layer's own output.

    Every layer keeps the same share. Its weight is left dense, since only the score is wanted.
    """
    model = copy.deepcopy(task.model)
    kinds = nn.Linear | transformers.Conv1D
    layers = [m for m in model.get_submodule(task.blocks).modules() if isinstance(m, kinds)]
    grams = dict.fromkeys(layers, 0)

    def add(layer, args):
        rows = args[0].flatten(0, 1)
        grams[layer] += rows.T @ rows

    with ExitStack() as hooks:
        for layer in layers:
            hooks.enter_context(layer.register_forward_pre_hook(add))
        for batch in task.calibration():
            model.base_model(**batch)
    for layer in layers:
        weight = layer.weight if isinstance(layer, nn.Linear) else layer.weight.T
        rank = int(size * weight.numel() / sum(weight.shape))
        wide = weight.double()
        basis = torch.linalg.eigh(wide @ grams.pop(layer).double() @ wide.T)[1][:, -rank:]
        weight.copy_(basis @ (basis.T @ wide))
    return model


def point(name, size, steps=24):
    task = Task(name)
    columns = ["`size`", "Whitened truncation", "`compress`", f"`recover={steps}`"]
    table(f"{name}: perplexity {task.perplexity(task.model):.1f}", *columns)
    cells = [f"{task.perplexity(whitened_truncation(task, size)):.1f}"]
    for recover in (0, steps):
        smaller, report = task.compressed(size, recover=recover, report=True)
        cells.append(f"{task.perplexity(smaller):.1f} ({report.kl_divergence:.2f})")
    row(size, *cells)


def lengths():
    task, scored = Task("distilgpt2"), (128, 1024)
    table("distilgpt2 at 0.6", "Calibration", *(f"Scored on {each} tokens" for each in scored))
    row("Dense", *(f"{task.perplexity(task.model, length):.1f}" for length in scored))
    for count, length in ((32, 128), (4, 1024)):
        smaller = task.compressed(0.6, task.calibration(count, length))
        row(f"{count} x {length}", *(f"{task.perplexity(smaller, n):.1f}" for n in scored))


def generation():
    table("Tokens a second from generate", "Model", "Prompts", "Dense", "`size=0.6`")
    for name in ("distilgpt2", "smollm2"):
        task = Task(name)
        smaller = task.compressed(0.6, task.calibration(8))
        for prompts in (1, 8):
            ids = task.windows("test", prompts, 32)
            options = {"min_new_tokens": 32, "max_new_tokens": 32, "do_sample": False}
            options |= {"attention_mask": torch.ones_like(ids), "pad_token_id": 0}
            runs = {m: partial(m.generate, ids, **options) for m in (task.model, smaller)}
            dense, ours = (32 * prompts / seconds for seconds, _ in race(runs, 3).values())
            row(name, prompts, round(dense), f"{ours:.0f} ({ours / dense:.2f}x)")


def memory():
    """Of a LLaMA with random weights, and its proportions at a 32nd of the width."""
    ways = {"A copy": {}, "In place": {"inplace": True}}
    ways["In place, `max_memory=4e6`"] = {"inplace": True, "max_memory": 4e6}
    table("Peak MB in tensors, beside a bfloat16 model", "Blocks", "The model", *ways)
    torch.manual_seed(0)
    batches = [{"input_ids": ids} for ids in torch.randint(1000, (4, 1, 32))]
    sizes = {"vocab_size": 1000, "hidden_size": 128, "intermediate_size": 344}
    for depth in (8, 16, 32):
        config = transformers.LlamaConfig(**sizes, num_attention_heads=4, num_hidden_layers=depth)
        cells = []
        for options in ways.values():
            model = transformers.LlamaForCausalLM(config).bfloat16().eval()
            own = sum(parameter.nbytes for parameter in model.parameters())
            with TensorBytes(model) as held:
                compress(model, batches, size=0.6, layers=["model.layers"], **options)
            cells.append(f"{held.peak / 1e6:.1f} ({held.peak / own:.2f}x)")
        row(depth, f"{own / 1e6:.1f}", *cells)


def sentiment():
    name = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
    model = transformers.AutoModelForSequenceClassification.from_pretrained(name).eval()
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    with gzip.open(folder() / "models/sst2-dev.tsv.gz", "rt", encoding="utf-8") as file:
        texts, labels = zip(
            *list(csv.reader(file, delimiter="\t", quotechar=None))[1:], strict=True
        )

    def batches(part):
        pieces = (list(part[start : start + 16]) for start in range(0, len(part), 16))
        return [dict(tokenizer(piece, padding=True, return_tensors="pt")) for piece in pieces]

    @torch.no_grad()
    def answers(model):
        return torch.cat([model(**batch).logits.argmax(1) for batch in batches(texts[-400:])])

    table("DistilBERT on SST-2", "Dense", "Its blocks at 0.5", "Answers that change")
    smaller = compress(model, batches(texts[:256]), size=0.5, layers=["distilbert.transformer"])
    truth = torch.tensor(list(map(int, labels[-400:])))
    before, after = answers(model), answers(smaller)
    scores = (f"{(found == truth).double().mean():.2%}" for found in (before, after))
    row(*scores, int((before != after).sum()))


if __name__ == "__main__":
    points = {
        f"{name}_{percent}": partial(point, name, percent / 100)
        for name in MODELS
        for percent in ((70,) if name == "gpt2" else (80, 60))
    }
    run_sections([lengths, generation, memory, sentiment], **points)
