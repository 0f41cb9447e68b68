"""The paper's three Hadamard cases: a rank of 128 under ever more noise."""

import matplotlib.pyplot as plt
import scipy.linalg
import torch

import torch_specrank as sr

torch.manual_seed(0)
H = torch.tensor(scipy.linalg.hadamard(2048)[:, :128]).float() / 2048**0.5
figure, axes = plt.subplots(2, 3, figsize=(13, 7), layout="constrained")
for sigma, rule, (upper, lower) in zip(
    (0.001, 0.004, 0.014), ("midpoint", "midpoint", "slope"), axes.T, strict=True
):
    noise = sigma * torch.randn(2048, 2048)
    A = H @ H.T + noise @ noise.T
    eigenvalues = torch.linalg.eigvalsh(A)
    print(f"sigma {sigma}: {sr.estimate_rank(A)}")
    for method in ("lanczos", "kpm"):
        estimate = sr.estimate_rank(A, method=method, rule=rule)
        exact = int((eigenvalues > estimate.threshold).sum())
        print(f"  {method}: {estimate.count:.1f} above {estimate.threshold:.2f}; exactly {exact}")
    estimate.plot(upper)
    estimate.plot_probes(lower)
figure.savefig("hadamard.png")
