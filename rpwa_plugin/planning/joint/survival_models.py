"""Models of a fleet that admits all load without any one of its servers."""

from collections.abc import Sequence

import numpy as np

from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.highs import Model, Program, constraint
from rpwa_plugin.planning.joint.arrays import NONE, ProblemArrays
from rpwa_plugin.planning.joint.bounds import TypeBound
from rpwa_plugin.planning.joint.layout import Layout
from rpwa_plugin.planning.joint.models import ExactModel, FleetModel, add_cover, narrowest_reach


class SpareServerModel(Model):
    """A relaxation: a FleetModel's fleet, and one more server that is no smaller than any of it."""

    def __init__(self, arrays: ProblemArrays, bounds: Sequence[TypeBound], least_cost: float):
        self.arrays, self.rest = arrays, FleetModel(arrays, bounds, cover=True)
        self.program, self._least_cost = self.rest.program, least_cost
        self.site = self.program.columns(arrays.sites, upper=arrays.useful, integer=True)
        self.model = self.program.columns(len(arrays.models), upper=1, integer=True)
        self.either = self.program.columns(arrays.sites, upper=1)
        self._cost = (arrays.site_cost, self.rest.open), (arrays.price[:-1], self.rest.fleet)
        spare = (arrays.site_cost, self.site), (arrays.price[:-1], self.model)
        self.program.minimise(*self._cost, *spare)
        self.build()

    @constraint()
    def one_more_server(self) -> None:
        """Σ site = Σ model = 1, open + site = either ≤ 1, and fleet + model ≤ count."""
        for columns in (self.site, self.model):
            self.program.row((1, columns), lower=1, upper=1)
        self.program.rows((1, self.rest.open), (1, self.site), (-1, self.either), lower=0, upper=0)
        self.program.rows((1, self.rest.fleet), (1, self.model), upper=self.arrays.stock)

    @constraint()
    def it_is_the_largest(self) -> None:
        """fleet ≤ count × Σ model over those that are at least as large."""
        for m, stock in enumerate(self.arrays.stock):
            self.program.row((1, self.rest.fleet[m]), (-stock, self.model[m:]), upper=0)

    @constraint()
    def the_rest_is_a_plan(self) -> None:
        """The fleet costs at least what any plan does."""
        self.program.row(*self._cost, lower=self._least_cost - 1e-6)

    @constraint()
    def double_cover(self) -> None:
        """Σ either ≥ 2 over the sites within reach of each access point."""
        add_cover(self.program, narrowest_reach(self.arrays), self.either, times=2)


class SurvivalModel(Model):
    """Exact: an ExactModel for the failure of each site, all on the servers of one fleet."""

    def __init__(self, arrays: ProblemArrays, bounds: Sequence[TypeBound]) -> None:
        self.arrays, self.program = arrays, Program()
        self.buys = self.program.columns(arrays.allowed.shape, upper=arrays.allowed, integer=True)
        self.failures = [ExactModel(arrays, bounds, self.program) for _ in range(arrays.sites)]
        self.program.minimise((arrays.site_cost[:, None] + arrays.price[:-1], self.buys))
        self.build()

    @staticmethod
    def size(arrays: ProblemArrays) -> int:
        return arrays.sites * ExactModel.size(arrays)

    @constraint()
    def one_fleet(self) -> None:
        """Σ buys ≤ 1 for each site, and ≤ count for each model."""
        self.program.rows((1, self.buys), upper=1)
        self.program.rows((1, self.buys.T), upper=self.arrays.stock)

    @constraint()
    def the_others_stand(self) -> None:
        """After a site's failure, its own buys = 0, and each other site's ≤ the fleet's."""
        for site, after in enumerate(self.failures):
            stands = np.arange(self.arrays.sites) != site
            self.program.row((1, after.buys[site]), upper=0)
            own, fleet = after.buys[stands].ravel(), self.buys[stands].ravel()
            self.program.rows((1, own), (-1, fleet), upper=0)

    def fleet(self, values: Floats) -> tuple[Ints, list[Layout]]:
        """The model at each site, and the layouts after each failure."""
        buys = values[self.buys]
        model = np.where(buys.max(axis=1) > 0.5, buys.argmax(axis=1), NONE)
        return model, [after.layout(values) for after in self.failures]
