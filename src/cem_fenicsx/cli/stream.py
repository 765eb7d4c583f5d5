"""The command `live`: its lines of JSON on standard output, its remarks on standard error, and its signals."""

import json
import os
import signal
import sys
from argparse import Namespace
from threading import Event
from typing import Any

from cem_fenicsx.io.setup import Setup
from cem_fenicsx.workflow.live.from_stream import Stream, follow

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def follow_stream(options: Namespace, setup: Setup) -> str:
    """Run until the input ends or a signal comes, and return the status. A second signal ends the run at once."""
    stop = Event()

    def interrupt(*_: object) -> None:
        if stop.is_set():
            raise KeyboardInterrupt
        stop.set()

    def emit(row: dict[str, Any]) -> None:
        try:
            print(json.dumps(row), flush=True)
        except BrokenPipeError:
            # The reader has had enough, as `head` does. The interpreter would try again at its exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            stop.set()

    def remark(text: str) -> None:
        print(f"cem-fenicsx: {text}", file=sys.stderr, flush=True)

    # Under nohup a hang-up stays ignored.
    caught = [number for number in _SIGNALS if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN]
    earlier = {number: signal.signal(number, interrupt) for number in caught}
    try:
        stream = Stream(options.source, options.reference, options.out, options.wait, options.show, options.overwrite)
        return follow(stream, setup, emit=emit, announce=remark, stop=stop)
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler or signal.SIG_DFL)
