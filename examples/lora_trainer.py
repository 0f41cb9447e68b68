"""LoRA with measured ranks under the Trainer: python lora_trainer.py BANKING77.csv [MODEL] [STEPS]

The file has the columns text and category. MODEL is a name on the hub, or a folder.
"""

import sys

import pandas as pd
import peft
import torch
import transformers

from torch_specrank import hf

name = sys.argv[2] if len(sys.argv) > 2 else "sentence-transformers/all-MiniLM-L6-v2"
steps = int(sys.argv[3]) if len(sys.argv) > 3 else 300
table = pd.read_csv(sys.argv[1]).sample(frac=1, random_state=0)
labels, classes = pd.factorize(table["category"])
tokenizer = transformers.AutoTokenizer.from_pretrained(name)
samples = [
    {**tokenizer(text, truncation=True), "labels": int(label)}
    for text, label in zip(table["text"], labels, strict=True)
]
collate = transformers.DataCollatorWithPadding(tokenizer)


def base_model():
    kind = transformers.AutoModelForSequenceClassification
    return kind.from_pretrained(name, num_labels=len(classes))


batches = list(torch.utils.data.DataLoader(samples[:512], 32, collate_fn=collate))
config = peft.LoraConfig(task_type="SEQ_CLS", r=8, target_modules=["query", "key", "value"])
model = hf.add_lora(base_model(), batches, config)
settings = transformers.TrainingArguments(
    "lora", max_steps=steps, learning_rate=5e-3, per_device_train_batch_size=32, save_strategy="no"
)
budget = sum(value.numel() for key, value in model.named_parameters() if "lora_" in key)
resizing = hf.SchedulerCallback(budget=budget)
transformers.Trainer(model, settings, collate, samples, callbacks=[resizing]).train()
print("After training: ranks", *resizing.scheduler.ranks().values())
model.save_pretrained("lora")

# What was saved needs PEFT alone.
merged = peft.PeftModel.from_pretrained(base_model(), "lora").merge_and_unload().eval()
with torch.no_grad():
    trained, loaded = (each(**batches[0]).logits for each in (model.cpu().eval(), merged))
print("Stock PEFT gives the same logits:", torch.allclose(trained, loaded, atol=1e-3))
