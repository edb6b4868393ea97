"""Counting what passes between the host and a stand-in, by the line of glmcore that caused it."""

import os
import sys
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field

import glmcore

PACKAGE = os.path.dirname(glmcore.__file__) + os.sep
# Helpers that only do as they are told, so their caller is the line to look at.
HELPERS = ("backend/space.py", "backend/torch_namespace.py")


@dataclass
class Traffic:
    waits: Counter = field(default_factory=Counter)  # the host needs a value, so the queue drains
    uploads: Counter = field(default_factory=Counter)  # a single number is copied to the device
    rounded: Counter = field(default_factory=Counter)  # a product that a GPU would do in TF32


_OPEN = []


@contextmanager
def counted():
    """The `Traffic` of the enclosed calls to glmcore."""
    _OPEN.append(Traffic())
    try:
        yield _OPEN[-1]
    finally:
        _OPEN.pop()


def wait():
    if _OPEN and (line := _source_line()):
        _OPEN[-1].waits[line] += 1


def upload(size):
    if size == 1 and _OPEN and (line := _source_line()):
        _OPEN[-1].uploads[line] += 1


def rounded():
    if _OPEN and (line := _source_line()):
        _OPEN[-1].rounded[line] += 1


def _source_line():
    frame = sys._getframe()
    while frame := frame.f_back:
        file = frame.f_code.co_filename
        name = file.removeprefix(PACKAGE).replace(os.sep, "/")
        if file.startswith(PACKAGE) and name not in HELPERS:
            return f"{name}:{frame.f_lineno}"
    return None
