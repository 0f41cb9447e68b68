"""Our boxes, followed by supervision's ByteTrack: python tracking.py VIDEO

It needs `pip install supervision trackers`; the latter is where supervision keeps its trackers.
"""

import sys
from collections import defaultdict

import numpy as np
import supervision as sv
from trackers import ByteTrackTracker

import torch_specrank as sr

subtractor, tracker, paths = sr.BackgroundSubtractor(), ByteTrackTracker(), defaultdict(list)
for frame in sv.get_video_frames_generator(sys.argv[1]):
    boxes = sr.find_boxes(subtractor(frame), min_area=100)
    tracked = tracker.update(sv.Detections(boxes.astype(float), confidence=np.ones(len(boxes))))
    centres = tracked.get_anchors_coordinates(sv.Position.CENTER)
    for number, centre in zip(tracked.tracker_id, centres, strict=True):
        if number >= 0:  # a new track has no number yet
            paths[number].append(centre.round().tolist())

for number, path in paths.items():
    print(f"track {number}: {len(path)} frames, from {path[0]} to {path[-1]}")
