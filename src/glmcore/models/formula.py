"""`glmcore.fit_formula`."""

from ..tables.encoding import Encoding, Factor, Term
from .report.storage import stored

for _record in (Encoding, Factor, Term):
    stored(_record.__name__.lower())(_record)

fit_formula = None
