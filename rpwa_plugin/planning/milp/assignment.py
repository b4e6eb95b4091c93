"""The exact model of one type's loads and apps."""

from dataclasses import dataclass

import numpy as np

from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.milp.program import Model, Program, constraint


@dataclass(eq=False)
class AssignmentModel(Model):
    """A slot is a place for one app, at a known site. Numbers in brackets are the paper's.

    The variables are takes[slot, load] and, by slot, runs, cpu, spare and admitted. With `by_load`
    there is also part[slot, load], the GHz admitted. Rates are in the GHz that they take, so a load
    has a size, and μ − Λ is the app's spare GHz.
    """

    program: Program
    sites: Ints  # by slot
    survivor: Ints  # by slot: the app that runs there already, or NONE
    reach: np.ndarray  # [slot, load]: whether the slot may take the load
    sizes: Floats  # by load
    spares: Floats  # [slot, load]: the spare that the deadline asks for at that distance
    min_ghz: float
    max_ghz: float
    open: Ints  # by slot: the column that says whether its site has a server
    whole: bool  # every load must be admitted in full
    split: bool
    by_load: bool

    def __post_init__(self) -> None:
        columns, reach = self.program.columns, self.reach
        self.takes, self.part = np.zeros((2, *reach.shape), dtype=np.intp)
        self.takes[reach] = columns(int(reach.sum()), upper=1, integer=True)
        self.runs = columns(len(reach), upper=1, integer=True)
        self.cpu, self.spare, self.admitted = columns((3, len(reach)), upper=self.max_ghz)
        if self.by_load:
            self.part[reach] = columns(int(reach.sum()))
        self._pairs, self._slot_of = self.takes[reach], reach.nonzero()[0]
        is_new = self.survivor < 0
        self.alike = np.flatnonzero((self.sites[1:] == self.sites[:-1]) & is_new[1:] & is_new[:-1])

    @property
    def fraction(self) -> tuple[Floats, Ints]:
        """[slot, load]: the fraction of the load that goes to the slot, if all is admitted."""
        return (self.reach / self.sizes, self.part) if self.split else (self.reach, self.takes)

    @constraint()
    def one_app_per_load(self) -> None:
        """(10), (11): for each load Σ takes ≤ 1, or if split Σ part ≤ size; = if `whole`."""
        columns, total = (self.part, self.sizes) if self.split else (self.takes, 1)
        self.program.rows((self.reach.T, columns.T), lower=self.whole * total, upper=total)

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
        if not self.split:
            self.program.rows(offered, (-1, self.admitted), lower=0, upper=most)
        self.program.rows((1, self.admitted), (1, self.spare), (-1, self.cpu), upper=0)

    @constraint()
    def admitted_parts(self) -> None:
        """part ≤ what the slot could admit of the load × takes, and Σ part = admitted."""
        if self.by_load:
            room = self.max_ghz - self.spares if self.split else np.inf
            most = (self.reach * np.minimum(self.sizes, room))[self.reach]
            self.program.rows((1, self.part[self.reach]), (-most, self._pairs), upper=0)
            self.program.rows((self.reach, self.part), (-1, self.admitted), lower=0, upper=0)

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
        """spare ≥ the least that any load asks × runs, for a new app. This only tightens the LP."""
        least = self.spares.min(axis=1, initial=self.max_ghz) * (self.survivor < 0)
        self.program.rows((1, self.spare), (-least, self.runs), lower=0)

    @constraint()
    def slot_order(self) -> None:
        """runs[s] ≥ runs[s + 1] for slots that are alike. This only breaks their symmetry."""
        self.program.rows((1, self.runs[self.alike]), (-1, self.runs[self.alike + 1]), lower=0)
