import peft
import pytest
import torch
from torch import nn

import torch_specrank as sr
from tests.tiny_models import batches_for, tiny


@pytest.mark.parametrize(
    "names", [["q_proj", "mlp.up_proj"], r".*\.1\..*_proj", "all-linear"], ids=str
)
def test_names_mean_what_they_mean_to_peft(names):
    model, batches = tiny("untied"), batches_for("untied", 2)
    layers = sr.compress(model, batches, size=0.2, layers=names, report=True)[1].layers
    factored = {name for name, layer in layers.items() if "not among" not in layer.reason}
    with sr.RankMonitor(model, layers=names) as monitor:
        model(**batches[0])
    tuned = peft.get_peft_model(model, peft.LoraConfig(target_modules=names))
    assert factored == monitor.ranks().keys() == set(tuned.targeted_module_names)


def test_a_whole_name_is_that_module_alone():
    model = nn.Sequential(nn.Linear(8, 8), nn.Sequential(nn.Linear(8, 8)))
    with sr.RankMonitor(model, layers=["0"]) as monitor:
        model(torch.randn(20, 8))
    assert list(monitor.ranks()) == ["0"]
    for wrong in ("(", ["proj"]):
        with pytest.raises(ValueError, match="no module"):
            sr.RankMonitor(model, layers=wrong)
