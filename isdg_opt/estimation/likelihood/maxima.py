"""The likelihood can have several maxima. Climb from several starts, and keep the best."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import linalg

from isdg_opt.estimation.doubt import Doubt
from isdg_opt.estimation.likelihood.model import Key, Recording, Values
from isdg_opt.estimation.likelihood.parameter_checks import APART
from isdg_opt.estimation.likelihood.scoring import ROUGH, Fit
from isdg_opt.estimation.plant.plant_model import Coordinate, PlantModel, noise_covariances
from isdg_opt.estimation.wording import joined, owner
from isdg_opt.model.arrays import Array
from isdg_opt.model.formulas import DRIFT

_FLIPS = 6
"""At most so many signs are tried the other way round, one at a time."""

_OTHER_FILTER = 5.0
"""The factor on the gains and the perceptual noise with which the fit starts again."""

_AS_GOOD = 3.0
"""A maximum that is lower by less log-likelihood is not ruled out at the 5% level."""

_SAME_NOISE = 0.01
"""Two noise covariances whose relative difference is this small give the same costs."""

_NAMED = 3
"""A doubt names at most so many values of another maximum."""


def best_maximum(first: Fit, coordinates: Sequence[Coordinate]) -> tuple[Fit, list[Doubt]]:
    """Return the best rough maximum, with a doubt if a different one fits about as well.

    ``first`` is at the guesses, where gains that no regression gives are zero. From there the gain on an
    unmeasured state may end with the wrong sign, so a regulator's gains are tried first.
    """
    regulators = {key: gain for one in first.recordings for key, gain in _regulator(one).items()}
    starts = [first.changed(regulators), first] if regulators else [first]
    fits = [_climbed(start, coordinates) for start in starts]
    fit = _best(fits)
    # Where those two disagree, there may well be more.
    for own in unseen_gains(first) if abs(fits[0].advantage(fits[-1]).sum()) > _AS_GOOD else ():
        fits.append(_climbed(fit.changed({key: -fit.values[key] for key in own}), coordinates))
        fit = _best([fit, fits[-1]])
    fits += [fit.changed(values).maximised(ROUGH) for values in _other_noises(fit, coordinates)]
    best = _best([fit, *fits])
    for other in fits:
        close = other.log_likelihood > -np.inf and best.advantage(other).sum() < _AS_GOOD
        if close and (apart := _apart(best, other, coordinates)):
            values = [
                f"{best.unknowns[j].name} = {other.point[j]:.3g} instead of {best.point[j]:.3g}"
                for j in apart[:_NAMED]
            ]
            text = (
                f"The recording fits about as well with {joined(values)}, and that would change the costs. "
                "Record more, give a measured value, or pool a condition with other gains."
            )
            of_noise = apart[0] < len(coordinates) and _is_noise(coordinates[apart[0]])
            return best, [Doubt("noise" if of_noise else "plant", text)]
    return best, []


def unseen_gains(fit: Fit) -> Iterator[list[Key]]:
    """The gains on each unmeasured state."""
    for recording in fit.recordings:
        for name in recording.system.unmeasured:
            yield recording.gain_keys([recording.system.states.index(name)])


def _regulator(recording: Recording) -> Values:
    """For a recording with unmeasured states, the LQR gains that weigh each signal by its inverse size."""
    system, sizes, moved = recording.system, recording.scales.sizes, recording.system.endogenous
    if not system.unmeasured:
        return {}
    A, B = system.A[np.ix_(moved, moved)], np.hstack(system.B)[moved]
    Q, R = np.diag(sizes[moved] ** -2.0) / len(moved), np.diag(sizes[system.n_states :] ** -2.0)
    try:
        if system.discrete:
            P = linalg.solve_discrete_are(A, B, Q, R)
            K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        else:
            K = np.linalg.solve(R, B.T @ linalg.solve_continuous_are(A, B, Q, R))
    except (np.linalg.LinAlgError, ValueError):  # The guessed plant cannot be stabilised.
        return {}
    return dict(zip(recording.gain_keys(moved), K.ravel().tolist()))


def _climbed(fit: Fit, coordinates: Sequence[Coordinate]) -> Fit:
    """Maximise, and again once it is known which innovations count."""
    # Under a gain that is still zero, perception has no effect, and its noise would drift anywhere.
    blurs, unknowns = _blurs(coordinates), fit.unknowns
    if blurs and not all(any(fit.values[key] for key in own) for own in _perceivers_gains(fit)):
        others = [one for one in unknowns if one.key not in blurs]
        fit = fit.changed(unknowns=others).maximised(ROUGH).changed(unknowns=unknowns)
    return fit.maximised(ROUGH).changed().maximised(ROUGH)


def _other_noises(fit: Fit, coordinates: Sequence[Coordinate]) -> Iterator[Values]:
    """Further starts, near a maximum.

    The variance is quadratic in the entries of C, D and E, so each is tried with the other sign. And little
    perceptual noise with a weak gain responds to a reference much like more noise with a strong gain.
    """
    signed = [j for j, one in enumerate(coordinates) if _is_noise(one) and one.low < 0 and one.stated.unknown]
    for j in signed[:_FLIPS]:
        yield {fit.unknowns[j].key: -2 * fit.point[j]}
    if blurs := _blurs(coordinates):
        scaled = [*blurs, *(key for own in _perceivers_gains(fit) for key in own)]
        for factor in (_OTHER_FILTER, 1 / _OTHER_FILTER):
            yield {key: factor * fit.values[key] for key in scaled}


def _best(fits: Sequence[Fit]) -> Fit:
    """The first, unless another is clearly better."""
    first, *others = [one for one in fits if one.log_likelihood > -np.inf] or fits
    top = max([first, *others], key=lambda one: one.advantage(first).sum())
    return top if top.advantage(first).sum() > _AS_GOOD else first


def _apart(best: Fit, other: Fit, coordinates: Sequence[Coordinate]) -> list[int]:
    """The named unknowns that differ between two maxima. Signs that give the same noise do not count."""
    errors = np.sqrt(np.maximum(best.covariance.diagonal(), other.covariance.diagonal()))
    same_noise = all(_same_noise(one.model, best.point, other.point) for one in best.recordings)
    idle = [j for j, one in enumerate(coordinates) if one.part != DRIFT and same_noise]
    differ = np.flatnonzero(np.abs(other.point - best.point) > APART * errors).tolist()
    return [j for j in differ if best.unknowns[j].name and j not in idle]


def _is_noise(coordinate: Coordinate) -> bool:
    return coordinate.part != DRIFT or coordinate.role == "blur"


def _blurs(coordinates: Sequence[Coordinate]) -> list[Key]:
    """The perceptual noises that are fitted."""
    return [
        Key("parameter", None, j)
        for j, one in enumerate(coordinates)
        if one.role == "blur" and one.stated.unknown
    ]


def _perceivers_gains(fit: Fit) -> Iterator[list[Key]]:
    """The gain of each control whose player has noisy perception."""
    for recording in fit.recordings:
        system, keys = recording.system, recording.gain_keys()
        for j in range(sum(system.n_inputs)):
            if system.perception[owner(system, j)]:
                yield keys[j * system.n_states :][: system.n_states]


def _same_noise(model: PlantModel, first: Array, second: Array) -> bool:
    """Whether two points give the same noise, at a state and a control that have no special relation."""
    y = np.sin(np.arange(1, 1 + sum(model.system.weight_sizes)))
    one, other = (noise_covariances(model.matrices(point), y) for point in (first, second))
    return bool(np.abs(one - other).max() <= _SAME_NOISE * np.abs(one).max())
