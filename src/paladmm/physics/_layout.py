
import numpy as np
from ._joined import Joined
class Whole:
    def parts(self, batch): return {"": batch}
    def numbers(self, n): return np.zeros(n, int)
class By(Whole):
    def __init__(self, p): self.p = p
    def parts(self, batch): return {k: v for k, v in self.p.split(batch).items() if k not in self.p.absent}
    def numbers(self, n):
        return np.concatenate([np.full(s.stop - s.start, k) for k, (_, s) in enumerate(self.p.spans())])
def layout_of(p): return By(p) if isinstance(p, Joined) else Whole()
