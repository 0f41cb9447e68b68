"""From the hub to a smaller saved model: python examples/smaller_language_model.py TEXT [MODEL]

TEXT is a file of some 50,000 characters like those that the model will meet. MODEL is a name on the
Hugging Face hub or a folder. Needs the hf extra; distilgpt2 takes a few minutes on a CPU.
"""

import sys
from pathlib import Path

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

import torch_specrank as sr
from torch_specrank import hf

text = Path(sys.argv[1]).read_text(encoding="utf-8")[:50_000]
name = sys.argv[2] if len(sys.argv) > 2 else "distilbert/distilgpt2"
tokenizer, model = AutoTokenizer.from_pretrained(name), AutoModelForCausalLM.from_pretrained(name)

# The smaller model holds up only on sequences about as long as these.
length = min(1024, model.config.max_position_embeddings)
tokens = torch.tensor(tokenizer(text, verbose=False)["input_ids"])
batches = [{"input_ids": window[None]} for window in tokens.unfold(0, length, length)[:8]]

_, report = sr.compress(model, batches, size=0.8, layers="all-linear", inplace=True, report=True)
print(f"Parameters: {report.parameters_before:,} to {report.parameters_after:,}")
print(f"Perplexity: {report.perplexity_before:.1f} to {report.perplexity_after:.1f}")
model.save_pretrained("smaller")
tokenizer.save_pretrained("smaller")

smaller = hf.load_pretrained(AutoModelForCausalLM, "smaller")
prompt = tokenizer("The city lies on", return_tensors="pt", return_token_type_ids=False)
written = smaller.generate(**prompt, max_new_tokens=30, repetition_penalty=1.3)
print(tokenizer.decode(written[0]))
