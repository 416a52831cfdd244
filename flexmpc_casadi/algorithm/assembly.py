"""The controller as one program: Algorithm 1 of the paper, from its parts."""

from __future__ import annotations

from collections.abc import Mapping

from ..problem.data import problem_layout
from ..problem.problem import Problem
from ..problem.scaling import scaling
from ..program.layout import Program
from ..program.state import Field
from ..program.statements import Body, Forward, If, Once, Opaque
from ..program.tracer import statements_of
from ..solvers.interface import open_budget
from ..solvers.nlp.backends import NlpSettings
from ..solvers.nlp.solver import NLP_SOLVERS, NlpSolver
from ..solvers.riccati.solver import riccati_solver
from ..solvers.riccati.sqp.solver import sqp_solver
from . import playback, publishing
from .kalman_filter import Estimate, observe
from .outcome import Optimum, Outcome
from .playback import Playback
from .search import Verdict, aim_from_cold, judge_unconditionally, search, standard_search
from .simulated_plant import measure_plant, move_plant
from .stability.average_decrease import cycle, record_cycle
from .stability.information_state import Past, learn, remember
from .stability.limited_preview import demand_of_edges
from .stability.pending import Accumulated, Pending, book_whole_plan, tally
from .stability.status import DecreaseStatus, standing
from .stability.sublevel_set import SublevelSet, find_level
from .stability.terminal_set import Approacher, Schedule, TerminalSet, record_approach
from .target.validation import Validation, follow_schedule, validation


class Assembly:
    """A controller's program. It depends only on the problem's structure; the numbers go into its state."""

    def sample(self, derivatives: Body = ()) -> Body:
        """Algorithm 1 for one sample: solve if the chosen steps are used up, and apply the next input."""
        renew = [*self.solve(in_loop=True, derivatives=derivatives), If(Outcome.ok, self.advance)]
        return [*self._review, If(Playback.due, renew, otherwise=self.advance)]

    def solve(self, in_loop: bool, derivatives: Body = ()) -> Body:
        """One optimization instance. Only `in_loop` does the controller see every sample."""
        if self._problem.n_successors and not in_loop:
            # A plan of one step leaves no sample unseen, if it has been applied.
            return [*self._learn_unseen, *self.solve(True, derivatives)]
        plan = self._flexible_plan(in_loop) if self._problem.decrease else self._standard_plan()
        instance = [
            Once(playback.drop_plan),
            Once(publishing.begin_outcome),
            *statements_of(self._layout, open_budget),
            *scaling(self._problem),
            *plan,
            *([Once(publishing.start_next_from_plan)] if self.solver.starts_from_plan else []),
        ]
        refusal = [Once(publishing.refuse_arguments)]
        return [*self._admission, If(Validation.passed, [*instance, *derivatives], otherwise=refusal)]

    def _flexible_plan(self, in_loop: bool) -> Body:
        """Minimise the cost under the ADC, check the plan, and choose a step at which V has fallen."""
        plan = [
            *cycle(self._problem, in_loop),
            *([*demand_of_edges(), Once(publishing.report_switching)] if self._problem.n_successors else []),
            Opaque(search(self._optimise, self._publish)),
            Once(publishing.finish_cycle),
            Once(record_cycle),
        ]
        if self._approacher:
            # From outside the level, look for a way into it first.
            judge = [Once(judge_unconditionally), If(Verdict.is_best, self._publish)]
            far = If(
                DecreaseStatus.wants_approach,
                [Opaque([*self._approacher.statements(in_loop), If(TerminalSet.found, judge)])],
            )
            plan = [
                far,
                If(Outcome.ok, [Once(publishing.finish_approach), Once(record_approach)], otherwise=plan),
            ]
        if in_loop and self._problem.hard_rows:
            plan = [If(SublevelSet.is_ruled_out, [Once(publishing.refuse_set_point)], otherwise=plan)]
        return [Opaque([Once(find_level)]), *standing(self._problem, in_loop), *plan]

    def _standard_plan(self) -> Body:
        return [Opaque(standard_search(self._optimise, self._publish)), Once(publishing.finish_standard)]

    def __init__(self, problem: Problem, solver_name: str, settings: NlpSettings) -> None:
        has_nlp = solver_name in NLP_SOLVERS
        layout, self._problem = problem_layout(problem, has_nlp), problem
        self._layout = layout
        learn_in_loop, self._learn_unseen = (learn(True), learn(False)) if problem.n_successors else ([], [])
        self._review = [*(observe(problem) if problem.observer else []), *learn_in_loop, *playback.review()]
        self._publish = [
            Forward(publishing.publish),
            Once(publishing.publish_aim),
            Forward(publishing.publish_request),
        ]
        self.nlp = NlpSolver(solver_name, problem, layout, settings) if has_nlp else None
        if self.nlp:
            self.solver = self.nlp.solver()
        elif problem.is_convex:
            self.solver = riccati_solver(problem, layout)
        else:
            self.solver = sqp_solver(problem, layout, Outcome.states, Outcome.inputs)
        self._optimise = statements_of(layout, self.solver.optimise)
        self._admission, self._approacher = validation(problem, layout), None
        if problem.reach:
            # Only the Riccati solver can change its horizon as it runs.
            far_solver = riccati_solver(problem, layout) if self.nlp else self.solver
            reference, modes = [Once(aim_from_cold)], follow_schedule(Schedule.modes)
            self._approacher = Approacher(problem, layout, far_solver, reference, modes)
        self.advance = playback.advance(tally(problem) if problem.decrease else [])
        self.apply_plan = [*playback.apply_plan(), *([Once(book_whole_plan)] if problem.decrease else [])]
        if problem.n_successors:
            self.advance = [*self.advance, *remember(in_loop=True)]
            self.apply_plan = [*playback.apply_plan(), *tally(problem), *remember(in_loop=False)]
        self.program = Program(layout, self._entries())

    def _entries(self) -> dict[str, Body]:
        """Python and C run `sample` in parts, so that they can step in after a solve."""
        alone, in_loop = self.solve(in_loop=False), self.solve(in_loop=True)
        entries = {
            "review": self._review,
            "solve": alone,
            "solve_in_loop": in_loop,
            "advance": self.advance,
            "apply_plan": self.apply_plan,
            "measure": [Once(measure_plant)],
            "plant": [Once(move_plant)],
            # Joined, since a call from Python takes longer than most of these.
            "solve_and_apply": [*alone, If(Outcome.settled, self.apply_plan)],
            "review_and_advance": [*self._review, If(Playback.due, [], otherwise=self.advance)],
            "solve_and_advance": [*in_loop, If(Outcome.settled, self.advance)],
        }
        if self._problem.decrease:
            entries["find_level"] = [
                *self._learn_unseen,
                *self._admission,
                *statements_of(self._layout, open_budget),
                *scaling(self._problem),
                Once(find_level),
            ]
        if self._approacher:
            entries["try_deadline"] = self._approacher.trial()
        return entries

    @property
    def warm_start(self) -> Mapping[str, Field]:
        """The fields in which one solve helps the next."""
        return {"is_warm": Optimum.starts_next, "inputs_applied": Playback.position, **self.solver.remembered}

    @property
    def plan_in_use(self) -> Mapping[str, Field]:
        """The plan, how far it has been applied, and its promise."""
        promise = {
            "plan_descends": Outcome.has_descent,
            "plan_is_proven": Outcome.is_proven,
            "promise_kind": Pending.kind,
            "promise_is_open": Accumulated.is_open,
            "cycle_age": Pending.age,
            "cycle_root_budget": Pending.root_budget,
            "cycle_spent": Accumulated.spent,
            "cycle_has_descended": Accumulated.has_descended,
            "approach_deadline": Pending.deadline,
        }
        past = {
            "cycle_is_astray": Pending.violates_assumption,
            "switching_node": Past.node,
            "input_was_applied": Past.is_sure,
            "previous_state": Past.state,
            "possible_states": Past.landings,
        }
        return {
            "plan_is_in_use": Playback.has_plan,
            "plan_is_stopgap": Playback.is_stopgap,
            "inputs_applied": Playback.position,
            "plan_steps": Outcome.steps,
            "plan_size": Outcome.scale,
            "plan_residue": Outcome.residue,
            "plan_inputs": Outcome.inputs,
            "plan_states": Outcome.states,
            "plan_modes": Outcome.mode,
            "plan_reference_states": Outcome.x_ref,
            "plan_reference_inputs": Outcome.u_ref,
            "plan_correction": Outcome.correction,
            "plan_has_target": Outcome.has_target,
            "plan_reference_outputs": Outcome.y_ref,
            "plan_disturbances": Outcome.d,
            "plan_is_provisional": Outcome.is_provisional,
            **(promise if self._problem.decrease else {}),
            **(past if self._problem.n_successors else {}),
        }

    @property
    def carried_over(self) -> Mapping[str, Field]:
        """All fields that outlast a sample; zeros in them are a fresh start.

        Pickles store them under these names, which therefore stay when a field moves or is renamed.
        """
        history = {"previous_input": Playback.last_input, "carried_inputs": Playback.carried}
        estimate = {
            "estimate": Estimate.z,
            "filter_has_begun": Estimate.has_begun,
            "estimate_is_guess": Estimate.is_guess,
            "surplus_covariance": Estimate.surplus,
            "covariance_is_unsettled": Estimate.is_unsettled,
            "previous_mode": Estimate.mode,
            "previous_disturbances": Estimate.d,
        }
        return {
            **history,
            **self.plan_in_use,
            **self.warm_start,
            **(estimate if self._problem.observer else {}),
        }
