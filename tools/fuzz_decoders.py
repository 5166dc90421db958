"""Fuzz the message decoders with atheris: any bytes may raise only our own errors."""

import contextlib
import sys

import atheris

from kf_estimator.fusion.problems import Unusable
from kf_estimator.messages import decoding

DECODERS = [*decoding.DECODERS.values(), decoding.transforms, decoding.time]


def decode_with_each(data):
    for decode in DECODERS:
        with contextlib.suppress(decoding.MalformedMessageError, Unusable):
            decode(data)


if __name__ == "__main__":
    for function in [*vars(decoding).values(), *(each.__wrapped__ for each in DECODERS)]:
        if getattr(function, "__module__", "") == decoding.__name__ and hasattr(
            function, "__code__"
        ):
            atheris.instrument_func(function)
    atheris.Setup([*sys.argv, "-max_len=1024", "-len_control=0"], decode_with_each)
    atheris.Fuzz()
