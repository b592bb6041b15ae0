"""Captions each output of a live separation of raw 16-bit PCM at 16 kHz. It needs the extra `recognition`.

arecord -q -t raw -f S16_LE -r 16000 -c 4 | python examples/live_captions.py 4
"""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from transformers import pipeline

from unbraid.workflows import Stream

RATE, OUTPUTS, LONGEST = 16000, 4, 20
channels = int(sys.argv[1])
recognise = pipeline("automatic-speech-recognition", "openai/whisper-tiny")
stream, heard = Stream(sources=OUTPUTS, channels=channels, sample_rate=RATE), [[] for _ in range(OUTPUTS)]


def blocks():
    while data := sys.stdin.buffer.read(2 * channels * 1600):
        yield stream.process(np.frombuffer(data, "<i2").reshape(-1, channels).T / 32768)[:, 0]
    yield stream.flush()[:, 0]


def caption(output, samples):
    print(output, recognise(samples)["text"], flush=True)


with ThreadPoolExecutor(1) as recogniser:  # In a thread of its own, so that the input never waits.
    for block in blocks():
        stopped = {event["output"] for event in stream.events if not event["active"]}
        for output, samples in enumerate(block):
            heard[output] += [samples] if samples.any() else []
            if heard[output] and (output in stopped or sum(map(len, heard[output])) > LONGEST * RATE):
                recogniser.submit(caption, output, np.concatenate(heard[output]))
                heard[output] = []
