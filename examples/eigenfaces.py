"""Recognition and enrolment: python eigenfaces.py FOLDER, with a folder of pictures a person."""

import sys

from torch.utils.data import Subset
from torchvision.datasets import ImageFolder
from torchvision.transforms import v2

import torch_specrank as sr

faces = ImageFolder(sys.argv[1], v2.Compose([v2.Grayscale(), v2.Resize((112, 92)), v2.ToImage()]))
known = [index for index, person in enumerate(faces.targets) if person > 0]
newcomer = [index for index, person in enumerate(faces.targets) if person == 0]
photo, _ = faces[newcomer.pop()]

model = sr.Eigenfaces().fit(Subset(faces, known))
label, distance = model.predict(photo, max_distance=0.4, return_distance=True)
print(f"Rank {model.rank}. A stranger: label {int(label)}, at distance {float(distance):.2f}")

model.update(Subset(faces, newcomer))
label, distance = model.predict(photo, max_distance=0.4, return_distance=True)
print(f"Once enrolled: label {int(label)}, at distance {float(distance):.2f}")
