"""The names under which a checkpoint stores each state. They are part of the format.

To rename an attribute, write `stored:attribute` here. A new field needs a default, which older
files then take.
"""

from rcadjax.frames.affine import Affine
from rcadjax.frames.flow import Autoregressive
from rcadjax.frames.maps import Linear, Marginals
from rcadjax.frames.memory import Memory
from rcadjax.frames.warp import Warp
from rcadjax.inference import state
from rcadjax.inference.adapt.sweep import Particles
from rcadjax.inference.checks.window import Surprises, Weights, Window
from rcadjax.inference.problem.seen import Seen
from rcadjax.inference.search.climb import Climb
from rcadjax.inference.unadjusted.chains import Chains, Sums
from rcadjax.results.outcome import Evidence, Outcome, Point, Weighed
from rcadjax.results.outputs import Outputs
from rcadjax.storage.records import Kind

SCHEMA = {
    "run": Kind(
        state.Run,
        """stage tick steps num_evaluations num_warmup_evaluations search frame roughness origins
        particles learning step_size measuring draws bias fingerprint invalid num_invalid
        num_divergences obstacle remark seams seam_moves peaks scouting fruitless merged modes
        evidence doubt caution outputs kept best unplanned planned_for seen""",
    ),
    "outcome": Kind(
        Outcome,
        """draws obstacle remark bias invalid_position num_evaluations num_warmup_evaluations
        num_invalid num_divergences evidence modes periods kept best""",
    ),
    "outputs": Kind(Outputs, "values aux"),
    "evidence": Kind(Evidence, "value error remark"),
    "weighed": Kind(Weighed, "weights x separation"),
    "peak": Kind(state.Peak, "centre axes level top height log_mass margin"),
    "scouting": Kind(state.Scouting, "starts quiet u values at_rest novel fruitless"),
    "mode": Kind(state.Mode, "centre axes warp odds level residual exhausted retry"),
    "point": Kind(Point, "x values"),
    "seen": Kind(Seen, "highest walls"),
    "fingerprint": Kind(state.Fingerprint, "u values"),
    "search": Kind(state.Search, "climb first_value rounds since_turn turn_change resting"),
    "climb": Kind(
        Climb,
        """centre axes value precision noise limits radius gradient step change gain draws misfit
        best_centre best_axes best_score stale""",
    ),
    "affine": Kind(Affine, "centre axes offset"),
    "warp": Kind(Warp, "marginals linear flow turn"),
    "marginals": Kind(Marginals, "bends log_tail skew log_scale"),
    "linear": Kind(Linear, "shift log_scale mixing"),
    "autoregressive": Kind(Autoregressive, "ridge log_scale shift anchor log_pull hidden rank"),
    "particles": Kind(Particles, "x y value"),
    "learning": Kind(
        state.Learning,
        """warp memory window move level residual exhausted retry next_trial earlier_sums
        earlier_sweeps time""",
    ),
    "memory": Kind(Memory, "points values count cursor"),
    "window": Kind(
        Window,
        """sweeps typical proposed waiting ensemble missed renewed tried jumps sums squares
        num_invalid invalid_x invalid_value weights surprises""",
    ),
    "weights": Kind(Weights, "count log_sum log_sum_of_squares largest unreached"),
    "surprises": Kind(Surprises, "y excess"),
    "move": Kind(state.Move, "odds kicks coordinates"),
    "measuring": Kind(
        state.Measuring,
        """chains recent unstable floor elapsed next_check recent_time earlier earlier_time
        invalid_time time""",
    ),
    "chains": Kind(Chains, "y velocity memory shadow shadow_velocity"),
    "sums": Kind(Sums, "position square score virial shadow"),
}
