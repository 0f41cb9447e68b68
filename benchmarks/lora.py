"""LoRA on Banking77, beside PEFT's own starts: python -m benchmarks.lora [SECTION ...]"""

import time
from functools import partial
from itertools import product

import peft
import torch
import transformers

import torch_specrank as sr
from benchmarks import pretrained
from benchmarks.timing import row, run_sections, table
from torch_specrank import hf

# All are 384 x 384, so EVA's equal sum of ranks is also an equal number of parameters.
TARGETS = ["query", "key", "value", "attention.output.dense"]
METHODS = {
    "plain": "LoRA",
    "eva": "EVA",
    "measured": "add_lora",
    "scheduled": "add_lora and RankScheduler",
}


def labelled_batches(part, seed):
    """Batches of 32 in a random order. Texts of like length go together, which saves padding."""
    texts, labels = pretrained.banking(part)
    generator, order = torch.Generator().manual_seed(seed), []
    for pool in torch.randperm(len(texts), generator=generator).split(640):
        order += sorted(pool.tolist(), key=lambda index: len(texts[index]))
    inputs = pretrained.tokenized([texts[index] for index in order])
    batches = [{**x, "labels": y} for x, y in zip(inputs, labels[order].split(32), strict=True)]
    return [batches[index] for index in torch.randperm(len(batches), generator=generator)]


def adapted(method, model, batches):
    options = {"task_type": "SEQ_CLS", "r": 8, "lora_alpha": 16, "target_modules": TARGETS}
    if method.startswith("add_lora"):
        return hf.add_lora(model, batches, peft.LoraConfig(**options), progress=False)
    if method == "LoRA":
        return peft.get_peft_model(model, peft.LoraConfig(**options))
    config = peft.LoraConfig(
        **options, init_lora_weights="eva", eva_config=peft.EvaConfig(use_label_mask=False)
    )
    tuned = peft.get_peft_model(model, config)
    peft.initialize_lora_eva_weights(tuned, batches, show_progress_bar=False)
    return tuned


def adapter_size(model):
    return sum(value.numel() for name, value in model.named_parameters() if "lora_" in name)


def fine_tune(method, seed):
    train, test = labelled_batches("train", seed), labelled_batches("test", 0)
    torch.manual_seed(seed)
    kind = transformers.AutoModelForSequenceClassification
    model, start = kind.from_pretrained(pretrained.MINILM, num_labels=77), time.perf_counter()
    model = adapted(method, model, train[:16]).train()
    seconds = time.perf_counter() - start
    optimizer = torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], 5e-3)
    rates = transformers.get_linear_schedule_with_warmup(optimizer, 20, len(train))
    scheduled = method.endswith("RankScheduler")
    ranks = scheduled and sr.RankScheduler(model, optimizer, budget=adapter_size(model))
    for batch in train:
        optimizer.zero_grad()
        model(**batch).loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        rates.step()
        if ranks:
            ranks.step()
    with torch.no_grad():
        hits = [model.eval()(**batch).logits.argmax(1) == batch["labels"] for batch in test]
    return adapter_size(model), seconds, 100 * float(torch.cat(hits).float().mean())


def report(method, seed):
    table("Banking77, one epoch", "Method", "Seed", "Adapter parameters", "Start, s", "Accuracy")
    parameters, seconds, percent = fine_tune(method, seed)
    row(method, seed, parameters, seconds, f"{percent:.1f}%")


if __name__ == "__main__":
    transformers.logging.set_verbosity_error()
    runs = product(METHODS.items(), (0, 1))
    run_sections(
        **{f"{name}_{seed}": partial(report, method, seed) for (name, method), seed in runs}
    )
