"""Generalised profiling of the Samoa outbreak, beside CasADi with IPOPT."""

import statistics

from benchmarks.harness import compare, peer_python, require_agreement

POINTS, DRAWS = 3, 10  # of each profile and of the bootstrap, that the peer is timed on


def samoa_fit(run, replicates):
    """Samoa, the fit alone: three solves. jaxepi's time includes finding its start."""
    print(f"  jaxepi: {(ours := run('ours_samoa:samoa_fit'))}")
    streams, start = run("ours_samoa:peer_task", repeats=0).answers[0]
    for label, begin in (("the authors' random start", None), ("jaxepi's start", start)):
        theirs = run("with_casadi:samoa_fit", python=peer_python("casadi"), streams=streams, start=begin)
        compare(ours, theirs, f"CasADi from {label}")
        print(f"    its objectives: {', '.join(format(each['objective'], '.2f') for each in theirs.answers)}")
    objective = ours.answers[0]["objective"]
    require_agreement(objective, theirs.answers[0]["objective"], 0.01 * objective, "objective")


def samoa_analysis(run, replicates):
    """Samoa: the fit, three profiles and 200 bootstrap draws."""
    ours = run("ours_samoa:samoa_analysis", repeats=1)
    converged = [each["converged"] for each in ours.answers]
    mine, (streams, start) = ours.answers[-1], run("ours_samoa:peer_task", repeats=0).answers[0]
    print(f"  jaxepi: {ours}; {mine['points']} profile points; draws converged: {converged}")
    sizes = {"streams": streams, "start": start, "points": POINTS, "draws": DRAWS}
    (theirs,) = run("with_casadi:samoa_analysis", python=peer_python("casadi"), repeats=0, **sizes).answers
    seconds = theirs["fit"] + mine["points"] * theirs["point"] + 200 * theirs["draw"]
    print(
        f"  CasADi from jaxepi's start: fit {theirs['fit']:.3g} s, a point {theirs['point']:.3g} s, a draw "
        f"{theirs['draw']:.3g} s ({theirs['converged']} of {DRAWS} converged)\n"
        f"    SCALED from {3 * POINTS} points and {DRAWS} draws to jaxepi's numbers: {seconds:.3g} s in one process\n"
        f"    jaxepi is {seconds / ours.warm[0]:.2f}× as fast; first run {seconds / ours.first:.2f}×"
    )
    require_agreement(mine["objective"], theirs["objective"], 0.01 * mine["objective"], "objective")


def samoa_scaling(run, replicates):
    """The Samoa fit with the paper's 40 splines for each state, and with ten times as many."""
    for basis in (40, 400):
        timing = run("ours_samoa:samoa_scaled", basis=basis)
        first = timing.answers[0]
        print(
            f"  {basis} splines: {statistics.median(timing.warm):.3g} s, {first['megabytes']:.3g} MB of arrays, "
            f"{first['steps']} steps in the last three solves, converged: {first['converged']}"
        )
