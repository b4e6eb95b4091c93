"""The exact model of loads and apps, which `mip`, `delay-aware` and a re-plan all build on."""

from dataclasses import dataclass

import numpy as np

from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.highs import Model, Program, constraint


@dataclass(eq=False)
class AssignmentModel(Model):
    """A slot is a place for one app, at a known site. Numbers in brackets are the paper's.

    The variables are takes[slot, load] and, by slot, runs, cpu, spare and admitted. Rates are in
    the GHz that they take, so a load has a size, and μ − Λ is the app's spare GHz.
    """

    program: Program
    reach: np.ndarray  # [slot, load]: whether the slot may take the load
    sizes: Floats  # by load
    spares: Floats  # [slot, load]: the spare that the deadline asks for at that distance
    min_ghz: Floats  # by slot, as are the next three
    max_ghz: Floats
    least_spares: Floats  # what any load would ask of it
    open: Ints  # the column that says whether its site has a server
    alike: Ints  # the slots that are just like the next one
    whole: bool = False  # every load must be admitted in full
    fixed: np.ndarray | bool = False  # [slot, load]: the slot must take the load

    def __post_init__(self) -> None:
        columns, reach = self.program.columns, self.reach
        fixed = np.broadcast_to(self.fixed, reach.shape)[reach]
        self.takes = np.zeros(reach.shape, dtype=np.intp)
        self.takes[reach] = columns(len(fixed), lower=fixed, upper=1, integer=True)
        self.runs = columns(len(reach), upper=1, integer=True)
        self.cpu, self.spare, self.admitted = columns((3, len(reach)), upper=self.max_ghz)
        self._pairs, self._slot_of = self.takes[reach], reach.nonzero()[0]

    def taken(self, values: Floats) -> np.ndarray:
        """[slot, load]: a solution's assignment."""
        return self.reach & (values[self.takes] > 0.5)

    @constraint()
    def one_app_per_load(self) -> None:
        """(10), (11): Σ takes ≤ 1 for each load, and = 1 if all must be admitted."""
        self.program.rows((self.reach.T, self.takes.T), lower=self.whole, upper=1)

    @constraint()
    def app_runs(self) -> None:
        """(13): takes ≤ runs."""
        self.program.rows((1, self._pairs), (-1, self.runs[self._slot_of]), upper=0)

    @constraint()
    def deadline(self) -> None:
        """(18): the load's spare × takes ≤ spare, so the farthest load sets it."""
        spares = self.spares[self.reach]
        self.program.rows((spares, self._pairs), (-1, self.spare[self._slot_of]), upper=0)

    @constraint()
    def app_capacity(self) -> None:
        """(19): admitted ≤ Σ size × takes, or = if all must be admitted; admitted + spare ≤ cpu."""
        offered, most = (self.reach * self.sizes, self.takes), 0 if self.whole else np.inf
        self.program.rows(offered, (-1, self.admitted), lower=0, upper=most)
        self.program.rows((1, self.admitted), (1, self.spare), (-1, self.cpu), upper=0)

    @constraint()
    def cpu_range(self) -> None:
        """(5), (6): min_cpu × runs ≤ cpu ≤ max_cpu × runs."""
        self.program.rows((1, self.cpu), (-self.min_ghz, self.runs), lower=0)
        self.program.rows((1, self.cpu), (-self.max_ghz, self.runs), upper=0)

    @constraint()
    def site_is_open(self) -> None:
        """(8): runs ≤ open."""
        self.program.rows((1, self.runs), (-1, self.open), upper=0)

    @constraint()
    def least_spare(self) -> None:
        """spare ≥ the least that any load asks × runs. This only tightens the LP."""
        self.program.rows((1, self.spare), (-self.least_spares, self.runs), lower=0)

    @constraint()
    def slot_order(self) -> None:
        """runs[s] ≥ runs[s + 1] for slots that are alike. This only breaks their symmetry."""
        self.program.rows((1, self.runs[self.alike]), (-1, self.runs[self.alike + 1]), lower=0)
