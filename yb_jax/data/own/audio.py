"""WAV files, as log-mel spectrograms or as samples."""

import collections
import io
import math
import re
import struct
import warnings
from collections.abc import Sequence

import numpy as np
import scipy.io.wavfile

from yb_jax.data.config import MAX_LENGTH, DataConfig
from yb_jax.data.own.files import File
from yb_jax.data.own.names import listing
from yb_jax.data.own.records import Records
from yb_jax.data.own.request import Request
from yb_jax.data.own.sound_labels import SUFFIXES, Sound, labelled
from yb_jax.errors import UsageError

_BANDS, _FRAME_SECONDS, _HOP_SECONDS, _SILENCE = 40, 0.025, 0.010, 1e-10
_FRAMES_AT_ONCE = 4096
_STREAMED = 2**31 - 2**16  # A size beyond this was written before the length was known.


def add_files(files: Sequence[File], where: str, request: Request, result: Records) -> None:
    """All at the run's sample rate, or else at the commonest among those to train on."""
    found, used = [Sound(file) for file in files if file.suffix in SUFFIXES], list[File]()
    if request.labelled:
        found, used = labelled(files, where, request, result)
    rate = request.schema.sample_rate
    if not rate:
        trained = [sound for sound in found if sound.split in (None, "train")] or found
        rates = collections.Counter(_samples(sound.file)[0] for sound in trained)
        rate = max(rates, key=lambda candidate: (rates[candidate], candidate))
    features, converted = request.options.features, []
    is_limited = isinstance(request.options, DataConfig) and not request.options.length
    for file, label, split, group in found:
        own, samples = _samples(file)
        steps = int(len(samples) / own * (rate if features == "raw" else 1 / _HOP_SECONDS))
        if is_limited and steps > MAX_LENGTH:
            raise UsageError(
                f"{file.where} has {steps:,} steps; the limit is {MAX_LENGTH:,}. Remove it, or cut"
                " every sound with --length."
            )
        converted += [str(file.path)] if own != rate or samples.ndim > 1 else []
        ids = () if request.labelled else (str(file.path),)
        result.add(file.where, 0, _features(samples, own, rate, features), label, split, group, ids)
    result.columns = {"sample_rate": rate}
    result.id_names = ["file"] if not request.labelled else []
    inputs = f"{_BANDS} mel bands every 10 ms" if features == "mel" else "the samples"
    result.facts |= {"format": "WAV", "inputs": f"{inputs}, at {rate:,} Hz"}
    if converted:
        result.notes.append(
            f"Converted {len(converted):,} file(s) to one channel at {rate:,} Hz:"
            f" {listing(converted[:3])}."
        )
    read = {file.path for file in (*used, *(sound.file for sound in found))}
    if others := [str(file.path) for file in files if file.path not in read]:
        result.leave_out(f"{len(others):,} file(s): {listing(others[:3])}")


def read(file: File, rate: int, features: str) -> np.ndarray:
    own, samples = _samples(file)
    return _features(samples, own, rate, features)


def _samples(file: File) -> tuple[int, np.ndarray]:
    """The rate, and the samples from -1 to 1."""
    content = b"".join(file.blocks())
    promised = int.from_bytes(content[4:8], "little")
    if content.startswith(b"RIFF") and len(content) < promised < _STREAMED:
        raise UsageError(f"{file.where} is cut short. Get a fresh copy, or remove it.")
    if content.startswith(b"RIFF") and (unread := _beyond_the_header(content)):
        raise UsageError(
            f"{file.where} holds {unread:,} bytes of sound more than its header says, as when a"
            " recorder is cut off. Rewrite it, as `sox --ignore-length` does, or remove it."
        )
    try:
        with warnings.catch_warnings(action="ignore"):  # Of chunks that hold no sound.
            rate, samples = scipy.io.wavfile.read(io.BytesIO(content))
    except (ValueError, struct.error, UnboundLocalError, ZeroDivisionError) as error:
        raise UsageError(f"{file.where} is not readable WAV: {error} Save it as PCM.") from None
    if not (rate and samples.size and np.isfinite(samples).all()):
        raise UsageError(f"{file.where} holds no sound. Remove it.")
    if samples.dtype.kind == "f":
        return rate, samples.astype(float)
    half = 2.0 ** (8 * samples.itemsize - 1)
    return rate, (samples - half * (samples.dtype.kind == "u")) / half


def _beyond_the_header(content: bytes) -> int:
    """The bytes after the data chunk, unless they are another chunk, a tag or padding."""
    place, name = 12, b""
    while name != b"data" and place + 8 <= len(content):
        name, size = struct.unpack_from("<4sI", content, place)
        place += 8 + size + (size % 2 if name != b"data" else 0)
    rest = content[place:].lstrip(b"\0") if name == b"data" else b""
    fits = int.from_bytes(rest[4:8], "little") <= len(rest)
    is_known = re.match(rb"ID3|TAG|APETAG", rest) or (fits and re.match(rb"[\w ]{4}", rest))
    return 0 if len(rest) < 8 or is_known else len(content) - place


def _mono(samples: np.ndarray) -> np.ndarray:
    """The channels' mean. Where they cancel, as when one is wired backwards, the loudest."""
    channels = samples.reshape(len(samples), -1)
    mean, powers = channels.mean(1), channels.var(0)
    # Unrelated channels keep one part in their number of the power.
    cancels = mean.var() < 0.25 * powers.mean() / len(powers)
    return channels[:, powers.argmax()] if cancels else mean


def _features(samples: np.ndarray, own: int, rate: int, features: str) -> np.ndarray:
    samples = _mono(samples)
    if own != rate:
        from scipy.signal import resample_poly  # Slow to import.

        samples = resample_poly(samples, rate, own)
    if features == "raw":
        return samples[:, None]
    frame, hop = (max(1, round(seconds * rate)) for seconds in (_FRAME_SECONDS, _HOP_SECONDS))
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(samples, frame // 2), frame)[::hop]
    size = 2 ** math.ceil(math.log2(2 * frame))
    mels = np.log1p(np.fft.rfftfreq(size, 1 / rate) / 700)
    centres, spacing = np.linspace(0, mels[-1], _BANDS + 2, retstep=True)
    triangles = np.maximum(1 - np.abs(mels[:, None] - centres[1:-1]) / spacing, 0)
    bands = [
        np.abs(np.fft.rfft(some * np.hanning(frame), size) / frame) ** 2 @ triangles
        for some in np.split(frames, range(_FRAMES_AT_ONCE, len(frames), _FRAMES_AT_ONCE))
    ]
    return np.log(np.concatenate(bands) + _SILENCE)
