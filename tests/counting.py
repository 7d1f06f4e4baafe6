"""Rate constants and path times by a plain count of frames, which shares no code with the package."""

import numpy as np

import mdlangevin as ml

BUTANE = {"T": ml.Region(3.14, 0.5), "G+": ml.Region(1.1, 0.4), "G-": ml.Region(-1.1, 0.4)}
TRANSFER = {"donor": ml.Region(0.094, 0.04), "acceptor": ml.Region(0.31, 0.04)}


def direct_count(runs, states, a, b):
    """The rate constant from `a` to `b`, and the mean time of the paths between them that touch no other state."""
    first, second = map(list(states).index, (a, b))
    stays, passages, durations = 0.0, 0, []
    for run, dt in zip(runs.runs, runs.spacings, strict=True):
        label = np.full(len(run), -1)
        for index, region in enumerate(states.values()):
            away = run - region.centre
            if runs.period:
                away = (away + runs.period / 2) % runs.period - runs.period / 2
            label[np.linalg.norm(away.reshape(len(run), -1) / region.radius, axis=1) <= 1] = index
        frames = np.flatnonzero(label >= 0)
        before, after, gaps = label[frames[:-1]], label[frames[1:]], np.diff(frames)
        stays += dt * gaps[before == first].sum()
        there, back = (before == first) & (after == second), (before == second) & (after == first)
        passages += there.sum()
        durations += list(dt * (gaps[there | back] - 1))  # the frames in neither state
    rate = ml.Estimate(passages / stays, np.sqrt(passages) / stays, "1/ps")
    return rate, ml.Estimate(np.mean(durations), np.std(durations) / np.sqrt(len(durations)), "ps")
