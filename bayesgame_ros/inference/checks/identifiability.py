"""Names the cost weights whose estimate still comes from the prior rather than from the data."""

from itertools import compress

import numpy as np

from bayesgame_ros.findings import Finding
from bayesgame_ros.game.model import Role
from bayesgame_ros.inference.levels import BAND_SIGMAS, TOLERANCE
from bayesgame_ros.inference.posterior import Posterior
from bayesgame_ros.inference.priors import Prior
from bayesgame_ros.numerics import Mask

_UNTOUCHED = 0.99  # A band that keeps this share of its prior's width looks the same in two digits.
_HALVED = 0.5  # A band that has narrowed to less than this share has surely met data.
_GIVEN = 0.02  # A weight whose prior is this narrow was given, and needs no data.
_NAMED = 0.1  # A weight is named if this share of its variance lies along unidentified directions.
_MOSTLY_PRIOR = 0.6  # A weight that keeps this share of its prior's variance is hardly narrowed.


def check_identifiability(role: Role, posterior: Posterior, prior: Prior) -> list[Finding]:
    """Return findings on the weights that the data have not narrowed, or hardly."""
    names = role.names[role.cost]
    unidentified = _find_unidentified(role, posterior, prior)
    hardly_narrowed = _find_hardly_narrowed(role, posterior, prior) & ~unidentified
    findings = []
    if unidentified.any():
        text = (
            f"These weights of {role.name} are not yet excited or cannot be identified: "
            f"{', '.join(compress(names, unidentified))}. Their estimate rests on the prior; move "
            "the system in more directions, or choose a smaller basis."
        )
        findings.append(Finding("weights_unidentified", text, role.name))
    if hardly_narrowed.any():
        text = (
            f"The data hardly narrow these weights of {role.name}: "
            f"{', '.join(compress(names, hardly_narrowed))}. Their estimate comes mostly from the "
            "prior; record more, with more motion of the states that they weigh."
        )
        findings.append(Finding("weights_hardly_narrowed", text, role.name))
    return findings


def _find_unidentified(role: Role, posterior: Posterior, prior: Prior) -> Mask:
    """Mark the weights that lie along directions in which the prior has kept its width.

    With the prior's covariance L Lᵀ and the posterior's P, the eigenvalues of L⁻¹ P L⁻ᵀ are the
    shares of the variance that are left along its eigenvectors.
    """
    prior_covariance = prior.covariance[role.cost, role.cost]
    prior_variance = np.diag(prior_covariance)
    root = np.linalg.cholesky(prior_covariance)
    inverse_root = np.linalg.inv(root)
    relative = inverse_root @ posterior.covariance[role.cost, role.cost] @ inverse_root.T
    variance_left, directions = np.linalg.eigh(relative)
    width_left = np.sqrt(np.abs(variance_left))

    # Beside directions that are known so much better, a tolerated error could feign the narrowing.
    spuriously_narrowed = width_left > max(_HALVED, np.median(width_left) / TOLERANCE)
    unidentified = directions[:, (width_left > _UNTOUCHED) | spuriously_narrowed]

    shares = ((root @ unidentified) ** 2).sum(axis=1) / prior_variance
    given = np.sqrt(prior_variance) <= _GIVEN * np.abs(prior.mean[role.cost])
    return np.asarray((shares > min(_NAMED, shares.max() / 2)) & ~given)


def _find_hardly_narrowed(role: Role, posterior: Posterior, prior: Prior) -> Mask:
    """Mark the weights that keep most of their prior variance, and whose band reaches zero."""
    size = np.abs(posterior.mean[role.cost])
    std = posterior.std[role.cost]
    prior_variance = np.diag(prior.covariance)[role.cost]
    # A cross term is expected to be zero, so it is well known once it is small beside the others.
    is_square = role.squares[role.cost]
    negligible = np.where(is_square, 0.0, TOLERANCE * size.max())
    reaches_zero = BAND_SIGMAS * std > np.maximum(size, negligible)
    return np.asarray(reaches_zero & (std**2 > _MOSTLY_PRIOR * prior_variance))
