"""Fit a game: flatten the batch, run the estimator in chunks, and judge the results."""

import functools
from typing import Any

import torch
from torch import Tensor

from torchddc.data.panel import Panel
from torchddc.data.records import EncodedPanel
from torchddc.data.weights import FREQUENCY, SAMPLING
from torchddc.errors import ModelError, OptionError, check_count, check_name, warn
from torchddc.estimation.base import Estimator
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
from torchddc.games.declaration import checked_policy, internal, published
from torchddc.games.epl import EPL
from torchddc.games.first_stage import first_policy, penalised_choices, without_choices
from torchddc.games.game import Game, rules_in
from torchddc.games.iterations import Fits
from torchddc.games.layout import by_member, some
from torchddc.games.newton import newton
from torchddc.games.pseudo import Index
from torchddc.games.records import counts_of, encode_markets
from torchddc.games.slopes import Stages
from torchddc.games.stability import spectral_radius
from torchddc.kernels.waiting import work_clock
from torchddc.numerics.memory import chunk_length, in_chunks, require
from torchddc.numerics.optimizer import Evaluation, Search
from torchddc.numerics.status import Status
from torchddc.numerics.tensors import Shape, broadcast_batches, flatten_batch, member_index

GameEstimator = CCP | NPL | EPL


def prepare_markets(
    game: Game, panel: Panel, estimator: Estimator | None, covariance: str | None
) -> tuple[Game, EncodedPanel, Estimator]:
    """``prepare``, for a game."""
    estimator = EPL() if estimator is None else estimator
    if not isinstance(estimator, GameEstimator):
        name = type(estimator).__name__ if isinstance(estimator, Estimator) else repr(estimator)
        raise ModelError(
            f"{name} does not estimate a Game, whose parameters alone do not fix an equilibrium. "
            "Use EPL(), which reaches the maximum likelihood estimate; NPL(); or CCP()."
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


class _Batch:
    """Every fit of one call, checked and flattened."""

    def __init__(
        self, game: Game, records: EncodedPanel, samples: Shape, estimator: GameEstimator, run: Run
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
        start, self.box = start_and_box(rules.spec, run.start, run.fixed)
        given = None if smoother(estimator.ccp) else checked_policy(rules, estimator.ccp, "ccp")
        starts = () if given is None else tuple(given.shape[:-3])
        self.shape = shape = broadcast_batches(start=start.shape[:-1], panel=samples, ccp=starts)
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
        found = self._fit(begin, end)
        if not self.stages.holds_at(found["last_params"]):  # utility only looked linear
            self.stages = Stages(self.rules, self.box, presumed=False)
            return self._fit(begin, end)
        return found

    def _first_stage(self, members: slice, counts: Tensor) -> Tensor:
        if self.given is None:
            ccp = first_policy(self.game, self.rules, self.estimator.ccp, counts)
            if counts.requires_grad and not ccp.requires_grad:
                self.first_stages[CHOICE_PROBABILITIES] = REDONE
        else:
            ccp = some(self.given, self.source[members]).expand_as(counts)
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
        if isinstance(estimator, EPL):
            step = iterations.epl(fits, step, estimator)
        elif isinstance(estimator, NPL) and not self.staged:
            step = iterations.npl(fits, step, ccp, estimator)
        index = step.linear
        final = fits.likelihood(index).evaluate(index.theta, outer=self.kind == "bhhh")
        if self.kind == "hessian":
            final.hessian = covariance.hessian(fits, index)
        search = Search(index.theta, step.status, step.iterations)
        diagnosis = diagnose(search, final, self.box, estimator._options.tolerance, start)
        found = {
            "last_params": index.theta,
            "last_log_likelihood": final.value,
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

    def _remarks(self, found: dict[str, Any]) -> list[str]:
        said, count = [], found["status"].numel()

        def where(flag: Tensor) -> str:
            return f" in {int(flag.sum()):,} of {count:,} fits" * (count > 1)

        radius = found.pop("first radius", None)
        if radius is not None and bool((radius > 1).any()):
            size = f" (spectral radius {float(radius):.3g})" if count == 1 else where(radius > 1)
            said.append(
                f"Best responses are unstable at the two-step estimate{size}. NPL may then not "
                "converge, or converge to a wrong point however large the sample. Compare EPL()."
            )
        if "equilibrium" in found:
            lost = (found["status"] == Status.CONVERGED) & found["equilibrium"][
                ..., 0, 0, 0
            ].isnan()
            if bool(lost.any()):
                said.append(
                    f"No equilibrium was found near the fitted probabilities{where(lost)}, so "
                    "counterfactuals have none to follow. EPL() ends at one."
                )
        return said

    def collect(self, chunks: list[dict[str, Tensor]], began: float) -> Fit:
        """The fit of the whole batch."""
        shape, rules = self.shape, self.rules
        found: dict[str, Any] = {
            name: torch.cat([chunk[name] for chunk in chunks]).reshape((*shape, *first.shape[1:]))
            for name, first in chunks[0].items()
        }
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
            seconds=work_clock() - began,
            model=self.game,  # type: ignore[arg-type]
            **found,
        )


@torch.no_grad()
def fit_markets(
    game: Game, records: EncodedPanel, samples: Shape, estimator: GameEstimator, run: Run
) -> Fit:
    """``fit_records``, for a game."""
    began = work_clock()
    batch = _Batch(game, records, samples, estimator, run)
    return batch.collect(list(in_chunks(batch.fit_chunk, len(batch.sample), batch.length)), began)
