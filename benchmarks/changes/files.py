"""Writes frames in the vendors' formats, after their published layouts."""

import struct

import numpy as np

PATIENT = "Erika Mustermann"


def goe(frames):
    """A Goe-MF II file of (n, 16, 13) values in rotating order."""
    return np.hstack([np.abs(frames).reshape(-1, 208), np.ones((len(frames), 48))]).astype("<f4").tobytes()


def sheffield(frames):
    """A Sheffield Mk 1 file of the same."""
    gains = dict(zip(range(2, 9), (849, 213, 87, 45, 28, 21, 19), strict=True))
    pairs = [(drive, pair - drive) for drive in range(16) for pair in range(drive + 2, 16) if pair - drive < 15]
    return np.array([frames[:, d, k - 2] / gains[min(k, 16 - k)] for d, k in pairs], "<f4").T.tobytes()


def draeger(frames, rate=20, times=None, version=51, length=5495):
    """A Dräger file of the same, with frames of `length` bytes. Its clock passes midnight 0.1 s after the start."""
    text = (
        f"---Draeger EIT-Software---\r\nName: {PATIENT}\r\nFramerate [Hz]: {rate}\r\nAmplitude [uA]: 9000\r\n".encode()
    )
    numbers = np.zeros((len(frames), 686))
    numbers[:, 0] = ((np.arange(len(frames)) / rate if times is None else np.array(times)) - 0.1) / 86400 % 1
    numbers[:, 323:531] = np.cos(np.arange(208)) * (length >= 8 * 531)
    numbers[:, 1:209] = (frames.reshape(-1, 208) + 0.00019607 * numbers[:, 323:531]) / 0.00098242
    body = b"".join((row.tobytes() + bytes(7))[:length] for row in numbers)
    return struct.pack("<3i", version, len(text) + 4, 0) + text + body


def old_draeger(frames):
    """A Dräger .get file of the same."""
    return f"---Draeger EIT-Software---\r\nName: {PATIENT}\r\nFramerate [Hz]: 20\r\n\r\n\r\n".encode() + goe(frames)


def manchester(frames):
    """A Manchester file of (n, 16, 13) values in fixed order."""
    rows = [f"{value:.9g} {-0.1 * value:.4g} 0.0003".ljust(38) for value in frames.ravel()]
    head = ["#MEAS   ", "#Length, 208", "#Electrodes, 16 ", "#Strategy, Adjacent , Partial Model", "#Start"]
    return "".join(f"{line}\r\n" for line in [*head, *rows, rows[-1]]).encode()


def _counts(frame):
    turned = np.nan_to_num(frame).ravel() * np.exp(-1.1j)
    # Driven electrodes can saturate the counts.
    return turned.view(np.float64).round().clip(-(2**31), 2**31 - 1).astype("<i4").tobytes()


def swisstom_header(count, rate):
    """The start of a Swisstom file of version 3."""
    name = PATIENT.ljust(1000).encode("utf-16-be")
    return struct.pack(">i2qi", 3, 0, 0, count) + name + struct.pack(">4f2i", rate, 5, 100, 20, 4, 32) + bytes(216)


def swisstom_frame(frame, time):
    """One frame of it: (32, 32) counts at a time in s. The clock wraps round 0.1 s after the start."""
    clock = round(1e6 * (time - 0.1)) % 2**32
    opening = struct.pack(">qi", round(1e3 * time), 8552) + b"siwSmots"
    blocks = struct.pack("<2iI10i", 0, 8552, clock, 0, 0, 0, 0, 0, 12, 0, 256, 8192, 1)
    return opening + blocks + bytes(268) + _counts(frame) + bytes(32)


def swisstom(frames, rate=20):
    """A whole such file."""
    return swisstom_header(len(frames), 25) + b"".join(swisstom_frame(f, k / rate) for k, f in enumerate(frames))


def sentec(frames, rate=20, version=4):
    """A Sentec file of (n, 32, 32) counts. They arrive in pairs, and an event or an unknown record follows each."""
    settings = struct.pack("<4f4h", rate, 3, 150, 20, 4, 0, 32, 0) if version == 4 else bytes(24)
    head = struct.pack("<2i", version, 2452) + PATIENT.encode("utf-16-le").ljust(2420, b"\0") + settings
    return head + b"".join(
        struct.pack("<q2i16xI", round(6.4e13 + 2e3 * (k // 2) / rate), 0, 8520, round(1e6 * k / rate))
        + (bytes(308) + _counts(frame) + struct.pack("<q2i4x", 0, 1 + 6 * (k % 2), 4))
        for k, frame in enumerate(frames)
    )
