"""BackgroundSubtractor in an OpenCV capture loop: python opencv_loop.py VIDEO_OR_CAMERA_NUMBER"""

import sys

import cv2

import torch_specrank as sr

capture = cv2.VideoCapture(int(sys.argv[1]) if sys.argv[1].isdecimal() else sys.argv[1])
subtractor = sr.BackgroundSubtractor()  # in place of cv2.createBackgroundSubtractorMOG2()
frames = objects = 0
while (read := capture.read())[0]:
    mask = subtractor.apply(read[1])
    outlines, _ = cv2.findContours(mask, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
    frames, objects = frames + 1, objects + len(outlines)
capture.release()
print(f"{frames} frames, {objects / max(frames, 1):.1f} objects in each, rank {subtractor.rank}")
