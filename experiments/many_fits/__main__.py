"""Fit many simulated light curves, check the ranks of the true values, and race the peers."""

from experiments import output
from experiments.many_fits import calibration, contenders, race
from experiments.output import Row


def main(arguments: list[str] | None = None) -> list[Row]:
    parser = output.parser(__doc__)
    parser.add_argument("--data-sets", type=int, default=10_000)
    parser.add_argument("--chunk", type=int, default=64, help="data sets in a call and in the race")
    parser.add_argument("--reference-steps", type=int, default=8000)
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--num-rounds", type=int, default=4, help="of `fit`")
    options = parser.parse_args(arguments)
    fit = contenders.fit(options.num_rounds)
    summary, figure = calibration.calibrate(fit, options.data_sets, options.chunk)
    rows = [summary, *race.race(fit, options.chunk, options.reference_steps, options.repeats)]
    output.save(options.output, "many_fits", rows, figure)
    return rows


if __name__ == "__main__":
    main()
