"""``estimate_gains``: every player's feedback gain, from a recording."""

from __future__ import annotations

from typing import Any

from isdg_opt.errors import warn
from isdg_opt.estimation.center import CenterLike
from isdg_opt.estimation.estimate import GainEstimate
from isdg_opt.estimation.feedback import estimate_quietly
from isdg_opt.estimation.plant.fit import fit_plants, needs_fit
from isdg_opt.model.system import System, as_system
from isdg_opt.model.trajectories import Trajectories, require_recording

__all__ = ["GainEstimate", "estimate_gains", "estimate_quietly"]


def estimate_gains(
    system: System,
    data: Trajectories,
    method: str = "auto",
    *,
    lag: int | None = None,
    average: int | None = None,
    center: CenterLike = None,
) -> GainEstimate:
    """Fit ``u_i = -K_i x``, and check that law. Each of the ``doubts`` is also issued as a ``DataWarning``.

    Args:
        system: names the signals, and gives the ``limits`` and the plant that the motion is checked against.
        data: the recording.
        method: ``"least-squares"`` is biased by noise on the states. ``"instrumental-variables"`` (``"iv"``)
            is not, if that noise is uncorrelated over ``lag`` samples. ``"total-least-squares"`` (``"tls"``)
            needs equally large noise on every state and control. ``"auto"`` chooses between the first two,
            by the evidence for sensor noise and the strength of the instruments.
        lag: how many samples back the instruments start. By default the residuals' autocorrelation decides.
            With this or ``average``, ``"auto"`` takes instrumental variables.
        average: how many earlier states each instrument averages. By default, whichever is most precise.
        center: ``"mean"`` to fit an offset, or a set point ``(state, [each player's controls])``. With a
            state alone the controls there are fitted, so the gains are those of ``"mean"``.

    Raises:
        ExcitationError: there is too little data, or it never visits some state directions.
    """
    options: dict[str, Any] = {"method": method, "lag": lag, "average": average, "center": center}
    if needs_fit(as_system(system), require_recording(system, data)):
        estimate = fit_plants([system], [data], [""], **options)[0].estimate
        assert estimate is not None
    else:
        estimate = estimate_quietly(system, data, **options)
    for message in estimate.warnings:
        warn(message, stacklevel=2)
    return estimate
