"""Quality against size on pretrained models: python -m benchmarks.compression [SECTION ...]"""

import copy
import warnings
from functools import partial

import torch
import transformers
from torch import nn

import torch_specrank as sr
from benchmarks import datasets, pretrained
from benchmarks.layers import accuracy, size
from benchmarks.timing import race, row, run_sections, table

compress = partial(sr.compress, progress=False)
KINDS = {nn.Linear: sr.LowRankLinear, nn.Conv2d: sr.LowRankConv2d}


def by_weight_svd(model, ranks):
    smaller = copy.deepcopy(model)
    for name, rank in ranks.items():
        dense = model.get_submodule(name)
        smaller.set_submodule(name, KINDS[type(dense)].from_dense(dense, rank))
    return smaller


def curve(title, model, batches, score, shares, steps, layers=None):
    """Weight SVD is tried at the same share of every layer, and at our ranks."""
    columns = ["`compress`", f"`recover={steps}`", "SVD, even", "SVD, our ranks"]
    table(f"{title}: {score(model):.2f} at {size(model):,}", "`size`", "Parameters", *columns)
    for share in shares:
        smaller, report = compress(model, batches, size=share, layers=layers, report=True)
        ours = {name: layer.rank for name, layer in report.layers.items() if layer.rank is not None}
        shapes = {
            name: model.get_submodule(name).weight.flatten(1).shape
            for name in layers or report.layers
        }
        even = {name: max(int(share * s.numel() / sum(s)), 1) for name, s in shapes.items()}
        recovered = compress(model, batches, size=share, layers=layers, recover=steps)
        models = (smaller, recovered, by_weight_svd(model, even), by_weight_svd(model, ours))
        row(share, f"{size(smaller):,}", *(f"{score(each):.2f}" for each in models))


def mnist():
    (images, labels), model = datasets.mnist(), datasets.MnistClassifier().eval()
    score = partial(accuracy, images=images[2000:], labels=labels[2000:])
    curve("MNIST classifier", model, images[:1000], score, (0.2, 0.1, 0.05, 0.025), 100)


def resnet(share):
    (images, labels), model = pretrained.cifar(), pretrained.ResNet20().eval()
    score = partial(accuracy, images=images[1000:], labels=labels[1000:])
    curve("ResNet-20", model, images[:1000], score, [share], 300)


def _minilm():
    model = transformers.AutoModel.from_pretrained(pretrained.MINILM).eval()
    linear = [name for name, layer in model.named_modules() if isinstance(layer, nn.Linear)]
    return model, pretrained.stsb_calibration(), linear


def minilm(share):
    model, batches, linear = _minilm()
    curve("MiniLM", model, batches, pretrained.StsbTest(), [share], 100, linear)


def minilm_speed():
    (model, batches, linear), score = _minilm(), pretrained.StsbTest()
    halve = partial(compress, model, batches, size=0.5, layers=linear)
    one_pass = torch.no_grad()(lambda: [len(model(**batch)) for batch in batches])
    (pass_seconds, _), (seconds, smaller) = race({"pass": one_pass, "compress": halve}, 1).values()
    print(f"\ncompress takes {seconds:.0f} s, or {seconds / pass_seconds:.1f} passes")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        int8 = partial(torch.ao.quantization.quantize_dynamic, qconfig_spec={nn.Linear})
        models = {
            "Original": model,
            "`size=0.5`": smaller,
            "Dynamic int8": int8(model),
            "Both": int8(sr.to_sequential(smaller)),
        }
    results = race({name: partial(score, each) for name, each in models.items()}, 3)
    table("MiniLM on the STS-B test set", "Model", "STS-B", "Times as fast")
    for name, (seconds, spearman) in results.items():
        row(name, f"{spearman:.2f}", f"{results['Original'][0] / seconds:.2f}")


if __name__ == "__main__":
    points = {
        f"{model.__name__}_{percent}": partial(model, percent / 100)
        for model in (resnet, minilm)
        for percent in (70, 50, 30)
    }
    run_sections([mnist, minilm_speed], **points)
