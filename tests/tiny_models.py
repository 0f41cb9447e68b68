"""Small models of transformers, built from a config."""

import torch
import torch.nn.functional as F
import transformers as T

SIZES = {"hidden_size": 32, "intermediate_size": 64, "num_attention_heads": 2}
TEXT = {**SIZES, "vocab_size": 60, "num_hidden_layers": 2, "max_position_embeddings": 64}
CONFIGS = {
    "bert": (T.AutoModel, lambda: T.BertConfig(**TEXT)),
    "classifier": (T.AutoModelForSequenceClassification, lambda: T.BertConfig(**TEXT)),
    "gpt2": (T.AutoModelForCausalLM, lambda: T.GPT2Config(**TEXT, bos_token_id=1, eos_token_id=2)),
    "llama": (T.AutoModelForCausalLM, lambda: T.LlamaConfig(**TEXT, tie_word_embeddings=True)),
    "untied": (T.AutoModelForCausalLM, lambda: T.LlamaConfig(**TEXT, tie_word_embeddings=False)),
    "fused": (T.AutoModel, lambda: T.AutoConfig.for_model("nomic_bert", **TEXT, pad_token_id=0)),
    "t5": (
        T.AutoModelForSeq2SeqLM,
        lambda: T.T5Config(vocab_size=60, d_model=32, d_ff=64, d_kv=8, num_layers=1, num_heads=2),
    ),
    "vit": (
        T.AutoModel,
        lambda: T.ViTConfig(**SIZES, num_hidden_layers=1, image_size=16, patch_size=4),
    ),
}
if "nomic_bert" not in T.CONFIG_MAPPING:  # which joins its query, key and value on disk
    del CONFIGS["fused"]


def tiny(kind):
    torch.manual_seed(0)
    auto, config = CONFIGS[kind]
    return auto.from_config(config()).eval()


def batches_for(kind, count=8, padding=0):
    generator = torch.Generator().manual_seed(1)
    if kind == "vit":
        return [{"pixel_values": x} for x in torch.randn(count, 8, 3, 16, 16, generator=generator)]
    batches = []
    for ids in torch.randint(3, 60, (count, 8, 12), generator=generator):
        real = torch.arange(12) < torch.randint(6, 13, (8, 1), generator=generator)
        batch = {"input_ids": ids * real, "attention_mask": real.long()}
        batch = {name: F.pad(value, (0, padding)) for name, value in batch.items()}
        batches.append(batch | ({"decoder_input_ids": ids[:, :5]} if kind == "t5" else {}))
    return batches
