"""Sampling the missing values of rows that lack several, between Hamiltonian steps."""

from dataclasses import replace

import numpy as np

from bayesmiss.bayes.integration.pattern_nodes import PatternNodes
from bayesmiss.bayes.likelihood import Likelihood
from bayesmiss.bayes.search import Mode
from bayesmiss.numerics.linalg import Array
from bayesmiss.request.options import Options

_MOST_STEPS = 64


def particle_chain(
    posterior: Likelihood,
    mode: Mode[Likelihood],
    options: Options,
    stage: str,
    rng: np.random.Generator,
) -> tuple[Array, dict[str, Array]]:
    """One chain of Hamiltonian Monte Carlo, with the missing values redrawn at each turn.

    nutpie cannot serve here, because the target changes at every draw.
    """
    nodes = posterior.nodes
    root = mode.root
    size = len(mode.theta)
    assert isinstance(nodes, PatternNodes)
    white = rng.normal(size=size)
    step = size**-0.25
    at_nodes = None
    draws = []
    stats = []
    for turn in range(options.tune + options.draws):
        options.notify(stage, turn / (options.tune + options.draws))
        nodes = nodes.redrawn(at_nodes, rng)
        target = replace(posterior, nodes=nodes)
        momentum = rng.normal(size=size)
        here = there = target(mode.theta + root @ white)
        energy = momentum @ momentum / 2 - here.total
        point = white
        # A quarter turn of a standard normal's orbit ends independent of its start.
        count = int(np.clip(np.ceil(rng.uniform(1.1, 2.1) / step), 1, _MOST_STEPS))
        for _ in range(count):
            momentum = momentum + step / 2 * there.gradient @ root
            point = point + step * momentum
            there = target(mode.theta + root @ point)
            momentum = momentum + step / 2 * there.gradient @ root
        error = float(np.nan_to_num(momentum @ momentum / 2 - there.total - energy, nan=np.inf))
        if error < rng.standard_exponential():
            white = point
            here = there
        at_nodes = here.at_nodes
        if turn < options.tune:
            step *= np.exp((np.exp(-max(error, 0)) - options.target_accept) / np.sqrt(turn + 4))
        else:
            draws.append(mode.theta + root @ white)
            stats.append((error > 1000, energy, here.total, count, step))
    names = ("diverging", "energy", "lp", "n_steps", "step_size")
    return np.array(draws), dict(zip(names, map(np.array, zip(*stats, strict=True)), strict=True))
