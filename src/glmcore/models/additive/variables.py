"""An additive model's design as a function of its variables: the chain rule through each basis."""

from typing import Any

import numpy as np

from ...backend import Space, to_numpy
from ...operators.dense import Dense
from ...results.reports.slopes import slopes
from ...results.reports.variables import Block, Reading, reading
from .design import AdditiveColumns


def read_smooths(columns: AdditiveColumns, X: Any, space: Space, name: str) -> Reading:
    return _Smoothed(columns, reading(columns.source, X, space, name))


class _Smoothed:
    def __init__(self, columns: AdditiveColumns, source: Reading) -> None:
        self.columns, self.source, self.design = columns, source, columns.expand(source.design)
        self.variables, self.stepped = source.variables, source.stepped

    def numbers(self, name: str) -> np.ndarray:
        return self.source.numbers(name)

    def blocks(self, name: str, value: Any = None) -> list[Block]:
        return [new for old in self.source.blocks(name, value) for new in self._expand(old, False)]

    def slopes(self, name: str) -> list[Block]:
        return [new for old in self.source.slopes(name) for new in self._expand(old, True)]

    def _expand(self, block: Block, is_slope: bool) -> list[Block]:
        columns, space, found = self.columns, self.design.space, []
        if len(own := np.flatnonzero(np.isin(block.at, columns.linear))):
            at = np.searchsorted(columns.linear, block.at[own])
            found.append(Block(at, block.columns.columns(space.indices(own))))
        for basis, place in zip(columns.bases, columns.blocks):
            if len(own := np.flatnonzero(block.at == basis.column)):
                values = block.columns.values(space.indices(own))
                if is_slope:
                    x = to_numpy(self.source.design.values(space.indices([basis.column])))[:, 0]
                    values = values * space.asarray(slopes(basis, x.astype(float))[0])
                else:
                    values = basis(values[:, 0])
                found.append(Block(np.arange(place.start, place.stop), Dense(values, space)))
        return found
