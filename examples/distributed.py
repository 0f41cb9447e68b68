"""One rank from rows spread over workers: torchrun --nproc-per-node 2 distributed.py"""

import torch
import torch.distributed as dist

import torch_specrank as sr

dist.init_process_group("gloo")
worker = dist.get_rank()
torch.manual_seed(worker)
# Each worker's rows have four directions of their own.
rows = torch.randn(1000, 4) @ torch.randn(4, 300) + torch.randn(1000, 300)

pca = sr.StreamingPCA(300, distributed=True)
for batch in rows.split(100):
    pca.update(batch)
estimate = sr.estimate_rank(sr.gram(rows, center=True, group=dist.group.WORLD))
if worker == 0:
    print(f"Streamed: rank {pca.rank}. At once: {estimate}")
dist.destroy_process_group()
