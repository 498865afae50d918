"""Fit a game: flatten the batch, run the estimator in chunks, and judge the results."""

import contextlib
import dataclasses
import functools
from typing import Any

import torch
from torch import Tensor

from torchddc.data.panel import Panel
from torchddc.data.records import EncodedPanel
from torchddc.data.weights import FREQUENCY, SAMPLING
from torchddc.errors import ModelError, OptionError, check_count, check_name, warn
from torchddc.estimation.base import Estimator
from torchddc.estimation.confirmation import FITTED_PLAINLY, NotConfirmed
from torchddc.estimation.estimators.ccp import CCP
from torchddc.estimation.estimators.npl import NPL
from torchddc.estimation.first_stage.choices import smoother
from torchddc.estimation.monitor import Monitor
from torchddc.estimation.options import Run, start_and_box
from torchddc.estimation.results.covariance import (
    CHOICE_PROBABILITIES,
    KINDS,
    REDONE,
    ROBUST,
    check_weights,
)
from torchddc.estimation.results.criteria import LIKELIHOOD, PSEUDO_LIKELIHOOD
from torchddc.estimation.results.diagnosis import Diagnosis, diagnose
from torchddc.estimation.results.fit import Fit
from torchddc.games import covariance, iterations
from torchddc.games.confirmation import kernels_agree, payoffs_agree, slopes_agree
from torchddc.games.declaration import checked_policy, internal, published
from torchddc.games.epl import EPL
from torchddc.games.first_stage import (
    Variation,
    drawn_variations,
    first_policy,
    penalised_choices,
    varied,
    without_choices,
)
from torchddc.games.game import Game, rules_in
from torchddc.games.iterations import Fits
from torchddc.games.layout import by_member, some
from torchddc.games.newton import newton
from torchddc.games.pseudo import Index
from torchddc.games.records import counts_of, encode_markets
from torchddc.games.rules import Rules
from torchddc.games.slopes import Stages
from torchddc.games.stability import spectral_radius
from torchddc.kernels.waiting import work_clock
from torchddc.model.compiled.tracing import is_plain, plain_route
from torchddc.numerics.memory import chunk_length, in_chunks, require
from torchddc.numerics.optimizer import Evaluation, Search
from torchddc.numerics.status import Status
from torchddc.numerics.steps import Box
from torchddc.numerics.tensors import Shape, broadcast_batches, flatten_batch, member_index

GameEstimator = CCP | NPL | EPL
# The highest discount factor that is tried. The values' slopes in it grow as 1 / (1 - beta)^2, and
# beyond this their differences between choices have too few digits.
MOST_PATIENT = 0.9999
# The first stages of a single fit by EPL: the most and the fewest, and the states of all together.
MOST_STAGES, FEWEST_STAGES, STATES_OF_ALL = 17, 3, 1500
# The most steps from those that the user did not ask for. Few that converge take half as many.
DRAWN_STEPS = 40
# Two ends are one maximum within so many standard errors, and so much log-likelihood.
SAME_MAXIMUM = 0.01


def prepare_markets(
    game: Game, panel: Panel, estimator: Estimator | None, covariance: str | None
) -> tuple[Game, EncodedPanel, Estimator]:
    """``prepare``, for a game."""
    estimator = EPL() if estimator is None else estimator
    if not isinstance(estimator, GameEstimator):
        name = type(estimator).__name__ if isinstance(estimator, Estimator) else repr(estimator)
        raise ModelError(
            f"{name} does not estimate a Game, whose parameters alone do not fix an equilibrium. "
            "Use EPL(), which maximises the likelihood; NPL(); or CCP()."
        )
    if estimator.transitions is not None:
        raise ModelError(
            f"A Game has no first stage transitions={estimator.transitions!r}. Estimate each "
            "Markov matrix first, as by pd.crosstab(before, after, normalize='index'), and declare "
            "it."
        )
    presumed = covariance and (SAMPLING if covariance in ROBUST else FREQUENCY)
    return game, encode_markets(rules_in(game), panel, presumed), estimator


def _covariance_kind(estimator: GameEstimator, records: EncodedPanel, run: Run) -> str:
    steps = getattr(estimator, "steps", 1)
    kinds = ["sandwich", "cluster"]
    if isinstance(estimator, EPL) or steps is None:
        kinds.insert(0, "information")
    if isinstance(estimator, EPL):
        kinds += ["bhhh", *["hessian"] * (steps is None)]
    kind = run.covariance or ("sandwich" if records.weight_kind == SAMPLING else kinds[0])
    check_name("covariance", kind, [name for name in KINDS if name != "bootstrap"])
    if kind not in kinds and not run.resampled:
        raise OptionError(
            f"The {kind} covariance does not serve {estimator._describe()[0]} in a game, where the "
            f"rivals' probabilities have a first-order effect. Valid: {', '.join(kinds)}."
        )
    return kind


def iterates(estimator: GameEstimator) -> bool:
    """Whether it goes on to an equilibrium, so that its first stage is only a start."""
    return getattr(estimator, "steps", 1) is None


def _given_policy(rules: Rules, estimator: GameEstimator) -> Tensor | None:
    """The user's own first-stage probabilities [..., N, S, A], if there are any."""
    return None if smoother(estimator.ccp) else checked_policy(rules, estimator.ccp, "ccp")


def batch_shape(game: Game, samples: Shape, estimator: GameEstimator, run: Run) -> Shape:
    """The batch axes of the starts, the ``samples`` and the given first stages together."""
    rules = rules_in(game)
    start = start_and_box(rules.spec, run.start, run.fixed)[0]
    given = _given_policy(rules, estimator)
    policies = () if given is None else given.shape[:-3]
    return broadcast_batches(start=start.shape[:-1], panel=samples, ccp=policies)


def _short_of_one(rules: Rules, start: Tensor, box: Box) -> tuple[Tensor, Box]:
    """The ``start`` [..., K] and the bounds, with a free discount factor at most MOST_PATIENT."""
    names = rules.parameters.names
    if not isinstance(rules.spec.discount, str):
        return start, box
    is_discount = torch.tensor([name == rules.spec.discount for name in names]).to(rules.device)
    is_lowered = is_discount & box.free & (box.lower < MOST_PATIENT)
    upper = torch.where(is_lowered, box.upper.clamp(max=MOST_PATIENT), box.upper)
    start = torch.where(is_lowered, start.minimum(upper), start)
    return start, dataclasses.replace(box, upper=upper)


def _levelled(results: dict[str, Tensor], covariances: Tensor) -> Tensor:
    """The heights [ways, ...], with the earliest one for all first stages that reached a maximum.

    They differ by what the tolerance leaves, which should not decide among them.
    """
    theta = results["last_params"]
    heights = results["last_log_likelihood"]
    is_maximum = results["status"] == Status.CONVERGED
    std_errors = covariances.diagonal(dim1=-2, dim2=-1).sqrt().nan_to_num()
    margin = SAME_MAXIMUM * std_errors + 1e-6 * theta.abs()
    for way in reversed(range(len(theta) - 1)):
        is_same = ((theta - theta[way]).abs() <= margin).all(-1) & is_maximum & is_maximum[way]
        is_same &= (heights - heights[way]).abs() <= SAME_MAXIMUM
        heights = torch.where(is_same, heights[way], heights)
    return heights


class _Batch:
    """Every fit of one call, checked and flattened.

    A ``variation`` of the first stage adds a first axis, before so many ``axes`` of the others.
    """

    def __init__(
        self,
        game: Game,
        records: EncodedPanel,
        samples: Shape,
        estimator: GameEstimator,
        run: Run,
        variation: Variation | None,
        axes: int | None,
    ) -> None:
        self.game, self.records, self.estimator, self.run = game, records, estimator, run
        self.rules = rules = rules_in(game)
        self.kind = _covariance_kind(estimator, records, run)
        if run.checkpoint is not None:
            raise OptionError("A checkpoint holds a search by NFXP, not a game's. Drop checkpoint.")
        if run.chunk_size is not None:
            check_count("chunk_size", run.chunk_size)
        if not run.resampled:
            check_weights(self.kind, records.weight_kind)
        start, self.box = _short_of_one(rules, *start_and_box(rules.spec, run.start, run.fixed))
        given = _given_policy(rules, estimator)
        starts = () if given is None else tuple(given.shape[:-3])
        shape = broadcast_batches(start=start.shape[:-1], panel=samples, ccp=starts)
        self.variation = variation
        if variation is not None:
            axes = len(shape) if axes is None else axes
            ways = (len(variation.keep), *[1] * axes)
            shape = broadcast_batches(batch=shape, starts=ways)
            self.way = member_index(ways, shape, rules.device)
            inner = variation.shift.shape[1:-3]
            shifts = (*ways[: len(ways) - len(inner)], *inner)
            self.shift_place = member_index(shifts, shape, rules.device)
        self.shape = shape
        self.start = flatten_batch(start, 1, shape)
        self.sample = member_index(samples, shape, rules.device)
        self.given = None if given is None else internal(given)
        self.source = member_index(starts, shape, rules.device)
        self.steps = getattr(estimator, "steps", 1)
        self.staged = self.steps is not None and not isinstance(estimator, EPL)
        self.first_stages = estimator._first_stages() if self.staged else {}
        self.length = self._chunk_length()
        self.stages = Stages(rules, self.box)
        first = self.start[:1]
        self.banned = penalised_choices(rules, self.stages.stage(first), first, self.box.free)
        self.monitor = Monitor(run.progress, None, {})
        self.fitted_plainly = False

    def _chunk_length(self) -> int:
        layout, columns = self.rules.layout, self.start.shape[1] + 1
        size = self.rules.member_bytes(columns) + 16.0 * len(self.records.agent)
        if self.kind != "information" and not self.run.resampled:
            size += 32.0 * columns * len(self.records.agent)
        if self.staged:
            size += 32.0 * self.steps * columns * layout.choices * layout.players * layout.states
        what = f"One fit of this game of {layout.states:,} states"
        require(size, layout.device, what, "Use fewer players, choices or Markov values.")
        return self.run.chunk_size or chunk_length(size, layout.device)

    def fit_chunk(self, begin: int, end: int) -> dict[str, Tensor]:
        """Every result of these members, with the batch first."""
        with contextlib.suppress(NotConfirmed):
            return self._fit(begin, end)
        if self.stages.presumes_linearity:  # utility may only have looked linear
            self.stages = Stages(self.rules, self.box, presumed=False)
            return self.fit_chunk(begin, end)
        self.fitted_plainly = True
        with plain_route():
            return self._fit(begin, end)

    def _confirm(self, fits: Fits, index: Index, height: Tensor, earlier: list[Tensor]) -> None:
        """Raise ``NotConfirmed`` unless the estimates in ``index``, their log-likelihood ``height``
        [B], and the ``earlier`` parameters on which they depend are the declared game's.
        """
        theta = torch.cat([index.theta, *earlier])
        has_right_slopes = slopes_agree(self.stages, theta)
        if is_plain() and not has_right_slopes:
            raise ModelError(
                "utility changes with a parameter, but its derivative does not show that. Use "
                "torch operations on p: no float(), .item(), .detach(), math or NumPy."
            )
        rivals_respond = isinstance(self.estimator, EPL)
        if not is_plain() and not (
            has_right_slopes
            and payoffs_agree(self.stages, theta)
            and kernels_agree(fits, index, height, rivals_respond)
        ):
            raise NotConfirmed

    def _step_limits(self, members: slice, estimator: EPL) -> Tensor:
        """The most steps [B] that each member may take."""
        limits = torch.full_like(self.sample[members], estimator.max_steps)
        if self.variation is None or self.variation.max_steps is None:
            return limits
        return limits.where(self.way[members] == 0, limits.clamp(max=self.variation.max_steps))

    def _first_stage(self, members: slice, counts: Tensor) -> Tensor:
        if self.given is None:
            ccp = first_policy(self.game, self.rules, self.estimator.ccp, counts)
            if counts.requires_grad and not ccp.requires_grad:
                self.first_stages[CHOICE_PROBABILITIES] = REDONE
        else:
            ccp = some(self.given, self.source[members]).expand_as(counts)
        if self.variation is not None:
            shift = self.variation.shift.flatten(0, -4)[self.shift_place[members]]
            ccp = varied(ccp, self.variation.keep[self.way[members]], shift)
        # A smoother gives every choice some chance, which would let a penalty into the values.
        return ccp if self.banned is None else without_choices(ccp, self.banned & (counts == 0))

    def _fit(self, begin: int, end: int) -> dict[str, Tensor]:
        rules, estimator, members = self.rules, self.estimator, slice(begin, end)
        records, start = self.records.select(self.sample[members]), self.start[members]
        counts = counts_of(rules.layout, records).expand(len(start), -1, -1, -1).contiguous()
        fits = Fits(self.stages, counts, self.box, estimator._options, self.monitor)
        first_stage = functools.partial(self._first_stage, members)
        ccp = first_stage(counts)
        step, path = iterations.k_steps(fits, start, ccp, self.steps if self.staged else 1)
        earlier = [index.theta for index in path[:-1]]
        if isinstance(estimator, EPL):
            limits = self._step_limits(members, estimator)
            step, earlier = iterations.epl(fits, step, estimator, limits)
        elif isinstance(estimator, NPL) and not self.staged:
            step = iterations.npl(fits, step, ccp, estimator)
        index = step.linear
        final = fits.likelihood(index).evaluate(index.theta, outer=self.kind == "bhhh")
        self._confirm(fits, index, final.value, earlier)
        if self.kind == "hessian":
            final.hessian = covariance.hessian(fits, index)
        search = Search(index.theta, step.status, step.iterations)
        diagnosis = diagnose(search, final, self.box, estimator._options.tolerance, start)
        height = final.value
        if self.variation is not None:  # short of an equilibrium, it compares with no maximum
            is_unsettled = (step.status != Status.CONVERGED) & (self.way[members] > 0)
            height = height.masked_fill(is_unsettled, torch.nan)
        found = {
            "last_params": index.theta,
            "last_log_likelihood": height,
            "status": diagnosis.status,
            "iterations": step.iterations,
            "identified": diagnosis.identified,
            "at_bound": diagnosis.at_bound,
        }
        if self.run.resampled:
            return found | {self.kind: torch.full_like(final.gradient, torch.nan).diag_embed()}
        if self.staged:
            influence = covariance.of_steps(fits, path, first_stage, diagnosis.invert)
            found |= covariance.from_records(rules.layout, records, influence)
        else:
            found |= self._covariances(fits, records, index, final, diagnosis)
        return found | self._equilibria(index, path[0], diagnosis.status)

    def _covariances(
        self, fits: Fits, records: EncodedPanel, index: Index, final: Evaluation, judged: Diagnosis
    ) -> dict[str, Tensor]:
        assert final.information is not None
        inverse, influence = judged.invert(final.information), None
        found = {"information": inverse}
        if final.hessian is not None:
            found["hessian"] = judged.invert(-final.hessian)
        if final.outer is not None:
            found["bhhh"] = judged.invert(final.outer)
        if isinstance(self.estimator, NPL):
            influence, found["information"] = covariance.of_npl(fits, index, inverse)
        if self.kind in ROBUST:
            own = covariance.of_likelihood(fits, index, inverse) if influence is None else influence
            found |= covariance.from_records(self.rules.layout, records, own)
        return found

    def _equilibria(self, index: Index, first: Index, status: Tensor) -> dict[str, Tensor]:
        """The equilibrium at each estimate; for NPL, the stability there and at its first step."""
        reached = (status == Status.CONVERGED) | (status == Status.NOT_IDENTIFIED)
        stage = self.stages.stage(index.theta)
        values = torch.where(by_member(reached, index.values), index.values, torch.nan)
        values = newton(stage, values, tolerance=1e-10).values
        found = {"equilibrium": published(self.rules.choosing.ccp(values), (len(values),))}
        if isinstance(self.estimator, NPL) and not self.staged:
            found["stability"] = spectral_radius(stage, values)
            stage = self.stages.stage(first.theta)
            found["first radius"] = spectral_radius(stage, first.values, 1e-3)
        return found

    def _at_best(self, flag: Tensor, results: dict[str, Any]) -> Tensor:
        """Of a ``flag`` for every fit, that of each sample's best first stage."""
        if self.variation is None:
            return flag
        is_maximum = results["status"] == Status.CONVERGED
        heights = results["last_log_likelihood"].where(is_maximum, -torch.inf)
        return flag.gather(0, heights.argmax(0, keepdim=True))[0]

    def _remarks(self, found: dict[str, Any]) -> list[str]:
        said = []

        def where(flag: Tensor) -> str:
            if flag.numel() == 1:
                return ""
            return f" in {int(flag.sum()):,} of {flag.numel():,} fits"

        if self.fitted_plainly:
            said.append(FITTED_PLAINLY)
        if isinstance(discount := self.rules.spec.discount, str):
            k = self.rules.parameters.names.index(discount)
            is_held = found["at_bound"][..., k] & (found["last_params"][..., k] == MOST_PATIENT)
            if bool((is_held := self._at_best(is_held, found)).any()):
                said.append(
                    f"The discount factor {discount!r} is at {MOST_PATIENT}{where(is_held)}, the "
                    "highest that is tried in a game. The likelihood rises towards 1."
                )
        radius = found.pop("first radius", None)
        if radius is not None and self.variation is not None:
            radius = radius[0]  # the other first stages give no two-step estimate
        if radius is not None and bool((radius > 1).any()):
            size = where(radius > 1) or f" (spectral radius {float(radius):.3g})"
            said.append(
                f"Best responses are unstable at the two-step estimate{size}. NPL may then not "
                "converge, or converge to a wrong point however large the sample. Compare EPL()."
            )
        if "equilibrium" in found:
            lost = (found["status"] == Status.CONVERGED) & found["equilibrium"][
                ..., 0, 0, 0
            ].isnan()
            if bool((lost := self._at_best(lost, found)).any()):
                said.append(
                    f"No equilibrium was found near the fitted probabilities{where(lost)}, so "
                    "counterfactuals have none to follow. EPL() ends at one."
                )
        return said

    @property
    def _several_maxima(self) -> str:
        """What allows other maxima, as the subject of a sentence; or nothing."""
        if iterates(self.estimator):
            return "A game"
        return "" if self.stages.linear else "A game that is nonlinear in its parameters"

    def collect(self, chunks: list[dict[str, Tensor]], began: float) -> Fit:
        """The fit of the whole batch."""
        shape, rules = self.shape, self.rules
        found: dict[str, Any] = {
            name: torch.cat([chunk[name] for chunk in chunks]).reshape((*shape, *first.shape[1:]))
            for name, first in chunks[0].items()
        }
        if self.variation is not None:
            found["last_log_likelihood"] = _levelled(found, found[self.kind])
        undefined = bool((found["status"] == Status.NOT_FINITE).all())
        if undefined and (cause := rules.check_finite(self.start[:1])):
            warn(f"At the start: {cause}")
        maximal = isinstance(self.estimator, EPL) and self.steps is None
        return Fit(
            names=rules.parameters.names,
            estimator=self.estimator._describe()[0],
            criterion=LIKELIHOOD if maximal else PSEUDO_LIKELIHOOD,
            fixed=~self.box.free,
            observations=self.records.observations[self.sample].reshape(shape),
            covariances={kind: found.pop(kind) for kind in KINDS if kind in found},
            covariance_kind=self.kind,
            weight_kind=self.records.weight_kind,
            remarks=tuple(self._remarks(found)),
            _sample=self.sample.view(shape),
            _first_stages=self.first_stages,
            _several_maxima=self._several_maxima,
            seconds=work_clock() - began,
            model=self.game,  # type: ignore[arg-type]
            **found,
        )


@torch.no_grad()
def fit_from_stages(
    game: Game,
    records: EncodedPanel,
    samples: Shape,
    estimator: GameEstimator,
    run: Run,
    variation: Variation | None = None,
    axes: int | None = None,
) -> Fit:
    """The fits of a game. A ``variation`` of the first stage gives them a first axis.

    If the starts have that axis too, ``axes`` is the number of the others.
    """
    began = work_clock()
    batch = _Batch(game, records, samples, estimator, run, variation, axes)
    return batch.collect(list(in_chunks(batch.fit_chunk, len(batch.sample), batch.length)), began)


def fit_markets(
    game: Game, records: EncodedPanel, samples: Shape, estimator: GameEstimator, run: Run
) -> Fit:
    """``fit_records``, for a game: the best from the first stages that EPL tries by default."""
    variation = _default_variation(game, samples, estimator, run)
    fits = fit_from_stages(game, records, samples, estimator, run, variation)
    return fits if variation is None else fits.best()


def _default_variation(
    game: Game, samples: Shape, estimator: GameEstimator, run: Run
) -> Variation | None:
    """None where the estimator keeps to its one first stage."""
    is_automatic = isinstance(estimator.ccp, str) and estimator.ccp == "auto"
    if not (isinstance(estimator, EPL) and iterates(estimator) and is_automatic):
        return None
    layout = rules_in(game).layout
    if run.equilibrium is not None:
        return Variation.towards(run.equilibrium, DRAWN_STEPS)
    if batch_shape(game, samples, estimator, run):
        return None
    count = min(MOST_STAGES, max(FEWEST_STAGES, STATES_OF_ALL // layout.states))
    return drawn_variations(layout, count, DRAWN_STEPS)
