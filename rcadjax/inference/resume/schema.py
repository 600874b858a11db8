"""The names under which a checkpoint stores each state. They are part of the format.

To rename an attribute, write `stored:attribute` here. A new field needs a default, which older
files then take.
"""

from rcadjax.frames import flow
from rcadjax.frames.affine import Affine
from rcadjax.frames.cover import Cover
from rcadjax.frames.labels import Labels
from rcadjax.frames.maps import Marginals
from rcadjax.frames.memory import Memory
from rcadjax.frames.triangular import Limits, Triangular
from rcadjax.inference.adapt.state import Learning, Mode, Move
from rcadjax.inference.adapt.sweep import Particles
from rcadjax.inference.checks.window import Surprises, Weights, Window
from rcadjax.inference.problem.seen import Seen
from rcadjax.inference.run import Run, Tuned
from rcadjax.inference.search.climb import Climb
from rcadjax.inference.search.inward import Pool
from rcadjax.inference.search.state import Ascent, End, Peak, Search, Second, Wave
from rcadjax.inference.unadjusted.chains import Chains, Sums
from rcadjax.inference.unadjusted.state import Known, Measuring, Stretch
from rcadjax.kernels.walk import Flows, Walk
from rcadjax.results.outcome import Evidence, Outcome, Point, Weighed
from rcadjax.results.outputs import Outputs
from rcadjax.storage.records import Kind

SCHEMA = {
    "run": Kind(
        Run,
        """state stage tick num_evaluations seen seams draws kept best failure unplanned
        spent_on_draws fingerprint""",
    ),
    "outcome": Kind(
        Outcome,
        """draws obstacle remark bias invalid_position num_evaluations num_warmup_evaluations
        num_invalid num_divergences evidence modes periods kept best""",
    ),
    "outputs": Kind(Outputs, "values aux"),
    "evidence": Kind(Evidence, "value error remark"),
    "weighed": Kind(Weighed, "weights x separation"),
    "point": Kind(Point, "x values"),
    "seen": Kind(Seen, "highest walls invalid num_invalid num_divergences far"),
    "tuned": Kind(Tuned, "search frame step_size obstacle"),
    "search": Kind(
        Search,
        """peaks noise origins ascent wave starts quiet finished seam_moves wasted walked steps way
        planned_for objection remark second labels tested tries""",
    ),
    "second": Kind(
        Second, "begun pool log_evidence error peaks steps_left share cover planned_for"
    ),
    "labels": Kind(Labels, "alike heads"),
    "pool": Kind(Pool, "cover columns values log_base log_drawn beta"),
    "cover": Kind(Cover, "centres axes backs log_volumes log_odds"),
    "ascent": Kind(Ascent, "climb first_value rounds since_turn turn_change resting"),
    "climb": Kind(
        Climb,
        """centre axes value precision noise limits radius gradient step change gain draws misfit
        best_centre best_axes best_score stale reach""",
    ),
    "peak": Kind(Peak, "centre axes level top height log_mass margin tip"),
    "wave": Kind(Wave, "waiting found repeats known"),
    "end": Kind(End, "u value at_rest"),
    "learning": Kind(
        Learning,
        """search frame modes move particles outputs memory window steps warm_up next_trial
        walked:walk_jump time drawn obstacle""",
    ),
    "affine": Kind(Affine, "centre axes offset"),
    "mode": Kind(Mode, "centre axes warp odds family residual stalled next_trial has_had_hessians"),
    "triangular": Kind(Triangular, "theta pull limits"),
    "limits": Kind(Limits, "scale shape linear curve products knots pull mixing radial"),
    "move": Kind(Move, "odds kicks coordinates walk"),
    "walk": Kind(Walk, "steps count flows"),
    "flows": Kind(Flows, "scales shears shifts sources drivers rates"),
    "particles": Kind(Particles, "x y value"),
    "memory": Kind(Memory, "points values count cursor"),
    "window": Kind(
        Window,
        """sweeps typical proposed waiting occupied ensemble missed renewed tried jumps sums
        squares num_invalid invalid_x invalid_value weights surprises earlier_sums
        earlier_sweeps covered lightest""",
    ),
    "weights": Kind(Weights, "count log_sum log_sum_of_squares largest unreached"),
    "surprises": Kind(Surprises, "y excess"),
    "measuring": Kind(
        Measuring,
        "search frame step_size chains window exact floor evidence steps warm_up bias obstacle",
    ),
    "stretch": Kind(
        Stretch,
        "recent unstable elapsed next_check recent_time earlier earlier_time invalid_time time",
    ),
    "chains": Kind(Chains, "y velocity memory shadow shadow_velocity"),
    "sums": Kind(Sums, "position square score virial shadow"),
    "fingerprint": Kind(Known, "u values"),
    # The warp of version 2.
    "warp": Kind(flow.Warp, "marginals linear flow turn"),
    "marginals": Kind(Marginals, "bends log_tail skew log_scale"),
    "linear": Kind(flow.Linear, "shift log_scale mixing"),
    "autoregressive": Kind(
        flow.Autoregressive, "ridge log_scale shift anchor log_pull hidden rank"
    ),
}
