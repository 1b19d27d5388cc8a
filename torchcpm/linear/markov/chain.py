"""The Markov chain, as users see it."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from torchcpm.inputs.messages import listed
from torchcpm.linear.markov import questions
from torchcpm.linear.markov.checks import checked_transitions
from torchcpm.linear.markov.cohort import Cohort, Sampling
from torchcpm.linear.markov.questions import Quantity, Values
from torchcpm.linear.markov.transitions import Transitions
from torchcpm.linear.markov.visits import Visits
from torchcpm.linear.pooling import PooledFit
from torchcpm.linear.pooling.rubin import Scale
from torchcpm.linear.pooling.tables import pooled_table
from torchcpm.linear.result import Fit
from torchcpm.pickling import Versioned


class MarkovChain(Versioned):
    """A fit of each visit's state on the one before it, followed over time.

    Every question takes ``start`` and ``times``. ``start`` has a row of predictors for each of n
    patients, with the state before the first time in the ``previous`` column. ``times`` lists
    every visit, in order: each is one transition. The chain fills in the previous state, the time
    and the gap, and holds the other predictors fixed.

    ``origin`` is the time of the starting state, by default 0. ``level`` and ``offset`` are as in
    :class:`Fit`. Intervals are the delta method's, from the fit's own covariance.

    With a :class:`PooledFit`, each answer is pooled by Rubin's rules, and ``start`` may be a list
    with a table for each imputation.

    Args:
        previous: The fit's predictor that holds the previous state, coded as the outcome is.
        time: Its predictor that holds the visit's time, or None if it has none.
        absorbing: The states that are never left, such as death.
        gap: Its predictor that holds the time since the last visit; by default ``"gap"``, if it
            has one.
        extrapolate: Where the previous state enters as a number, allow one that no fitted row
            had. Otherwise that is refused.

    Attributes:
        states, absorbing: The outcome's levels in order, and those that are never left.

    Example:
        >>> list(trial.columns)
        ['id', 'day', 'arm', 'previous', 'y']
        >>> daily = torchcpm.fit_formula("y ~ C(previous) + day * arm", trial)
        >>> torchcpm.MarkovChain(daily, previous="previous", time="day", absorbing=[5])
        MarkovChain(states=[1, 2, 3, 4, 5], absorbing=[5])
    """

    def __init__(
        self,
        fit: Fit | PooledFit,
        previous: str = "previous",
        time: str | None = "time",
        absorbing: Any = (),
        *,
        gap: str | None = None,
        extrapolate: bool = False,
    ) -> None:
        if not isinstance(fit, Fit | PooledFit):
            raise ValueError(f"MarkovChain takes one Fit or PooledFit, not a {type(fit).__name__}.")
        self.fit = fit
        self._options = {"previous": previous, "time": time, "gap": gap, "extrapolate": extrapolate}
        self._members = [
            checked_transitions(each._model, previous, time, gap, absorbing, extrapolate)
            for each in (fit.fits if isinstance(fit, PooledFit) else [fit])
        ]
        states = self._members[0].states
        self.states = list(states.labels)
        self.absorbing = [each for each in self.states if each not in states.transient]
        for number, member in enumerate(self._members):
            if member.states.labels != self.states:
                raise ValueError(
                    f"fits[{number}] has the states {listed(member.states.labels, 20)}, but "
                    f"fits[0] has {listed(self.states, 20)}. Merge the rare ones in every table."
                )

    def _state(self) -> dict[str, Any]:
        return {"fit": self.fit, "absorbing": self.absorbing, **self._options}

    def _restore(self, state: dict[str, Any], version: int) -> None:
        MarkovChain.__init__(self, **state)

    def __repr__(self) -> str:
        return f"MarkovChain(states={self.states}, absorbing={self.absorbing})"

    def occupancy(
        self,
        start: Any,
        times: Any,
        level: float | None = 0.95,
        *,
        origin: float | None = None,
        offset: Any = None,
    ) -> pd.DataFrame:
        """The probability of each state: a line for each row, then each time, then each state.

        Example:
            >>> list(chain.occupancy({"arm": [0, 1], "previous": 3}, range(1, 9)).columns)
            ['row', 'time', 'state', 'estimate', 'se', 'lower', 'upper']
        """
        quantity = questions.occupancy(self._members[0], Visits.read(times, origin))
        return self._by_patient(quantity, start, level, offset)

    def mean_time(
        self,
        start: Any,
        times: Any,
        states: Any,
        level: float | None = 0.95,
        *,
        origin: float | None = None,
        offset: Any = None,
    ) -> pd.DataFrame:
        """The expected time in any of ``states``, from the origin to the last time, for each row.

        The state at a visit counts for the whole gap before it.

        Example:
            >>> chain.mean_time({"arm": [0, 1], "previous": 3}, range(1, 9), [1, 2]).shape
            (2, 5)
        """
        quantity = questions.mean_time(self._members[0], Visits.read(times, origin), states)
        return self._by_patient(quantity, start, level, offset)

    def average_occupancy(
        self,
        start: Any,
        times: Any,
        level: float | None = 0.95,
        *,
        values: Values = None,
        origin: float | None = None,
        offset: Any = None,
        weights: Any = None,
        cluster: Any = None,
        sampled: bool = True,
    ) -> pd.DataFrame:
        """:meth:`occupancy`, averaged over the rows of ``start``: a line for each time and state.

        Rows taken from the fitted table, with their labels and predictors unchanged, keep the
        fit's weights and clusters, and their sampling error keeps its covariance with the fit's.
        Any other rows count as an independent sample.

        Args:
            values: Predictors to set to one value for everyone, such as ``{"arm": 1}``.
            weights, cluster: Columns of ``start``, or (n,) values, if not those that the fit used.
            sampled: False leaves out the error of having sampled the rows, as for a fixed mix of
                kinds of patient.

        Example:
            >>> first = trial[trial["day"] == 1]
            >>> chain.average_occupancy(first, range(1, 9), values={"arm": 1}).shape
            (40, 6)
        """
        quantity = questions.occupancy(self._members[0], Visits.read(times, origin))
        sampling = Sampling(weights, cluster, sampled)
        return self._average(quantity, start, values, sampling, level, offset)

    def average_mean_time(
        self,
        start: Any,
        times: Any,
        states: Any,
        level: float | None = 0.95,
        *,
        values: Values = None,
        origin: float | None = None,
        offset: Any = None,
        weights: Any = None,
        cluster: Any = None,
        sampled: bool = True,
    ) -> pd.DataFrame:
        """:meth:`mean_time`, averaged as in :meth:`average_occupancy`.

        Example:
            >>> alive = chain.average_mean_time(trial[trial["day"] == 1], range(1, 9), [1, 2, 3, 4])
            >>> bool(alive["upper"].item() < 8)
            True
        """
        quantity = questions.mean_time(self._members[0], Visits.read(times, origin), states)
        sampling = Sampling(weights, cluster, sampled)
        return self._average(quantity, start, values, sampling, level, offset)

    def occupancy_contrast(
        self,
        start: Any,
        times: Any,
        a: Mapping[str, Any],
        b: Mapping[str, Any],
        level: float = 0.95,
        *,
        origin: float | None = None,
        offset: Any = None,
        weights: Any = None,
        cluster: Any = None,
        sampled: bool = True,
    ) -> pd.DataFrame:
        """:meth:`average_occupancy` with everyone set to ``a``, minus the same with ``b``.

        With one row in ``start``, it is the difference for that patient.

        Example:
            >>> chain.occupancy_contrast({"previous": 3}, [1, 2], {"arm": 1}, {"arm": 0}).shape
            (10, 7)
        """
        quantity = questions.occupancy(self._members[0], Visits.read(times, origin))
        sampling = Sampling(weights, cluster, sampled)
        return self._contrast(quantity, start, (a, b), sampling, level, offset)

    def mean_time_contrast(
        self,
        start: Any,
        times: Any,
        states: Any,
        a: Mapping[str, Any],
        b: Mapping[str, Any],
        level: float = 0.95,
        *,
        origin: float | None = None,
        offset: Any = None,
        weights: Any = None,
        cluster: Any = None,
        sampled: bool = True,
    ) -> pd.DataFrame:
        """:meth:`average_mean_time` with everyone set to ``a``, minus the same with ``b``.

        Example:
            >>> first = trial[trial["day"] == 1]
            >>> list(chain.mean_time_contrast(first, range(1, 9), [1], {"arm": 1}, {"arm": 0}))
            ['estimate', 'se', 'lower', 'upper', 'p']
        """
        quantity = questions.mean_time(self._members[0], Visits.read(times, origin), states)
        sampling = Sampling(weights, cluster, sampled)
        return self._contrast(quantity, start, (a, b), sampling, level, offset)

    def _by_patient(
        self, quantity: Quantity, start: Any, level: float | None, offset: Any
    ) -> pd.DataFrame:
        def ask(member: Transitions, table: pd.DataFrame) -> pd.DataFrame:
            patients = questions.read_patients(member, table, offset)
            return questions.by_patient(member, quantity, patients, level)

        return quantity.in_own_unit(self._of_members(ask, start, Scale.log_odds(), level))

    def _average(
        self,
        quantity: Quantity,
        start: Any,
        values: Values,
        sampling: Sampling,
        level: float | None,
        offset: Any,
    ) -> pd.DataFrame:
        def ask(member: Transitions, table: pd.DataFrame) -> pd.DataFrame:
            patients = questions.read_patients(member, table, offset, values)
            cohort = Cohort.read(member.model, table, sampling)
            return questions.average(member, quantity, patients, cohort, level)

        return quantity.in_own_unit(self._of_members(ask, start, Scale.log_odds(), level))

    def _contrast(
        self,
        quantity: Quantity,
        start: Any,
        settings: tuple[Values, Values],
        sampling: Sampling,
        level: float,
        offset: Any,
    ) -> pd.DataFrame:
        def ask(member: Transitions, table: pd.DataFrame) -> pd.DataFrame:
            a, b = (
                questions.read_patients(member, table, offset, values, name)
                for name, values in zip("ab", settings, strict=True)
            )
            cohort = Cohort.read(member.model, table, sampling)
            return questions.contrast(member, quantity, (a, b), cohort, level)

        return quantity.in_own_unit(self._of_members(ask, start, Scale.plain(-1, 1), level))

    def _of_members(
        self,
        ask: Callable[[Transitions, pd.DataFrame], pd.DataFrame],
        start: Any,
        scale: Scale,
        level: float | None,
    ) -> pd.DataFrame:
        """The one fit's answer, or all the imputations' pooled on ``scale``."""
        pairs = zip(self._members, questions.read_starts(start, len(self._members)), strict=True)
        tables = [ask(member, table) for member, table in pairs]
        if len(tables) == 1:
            return tables[0]
        return pooled_table(tables, scale, level, [member.model.df for member in self._members])
