"""What a certificate says, in words."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .claim import Claim

if TYPE_CHECKING:
    from .certificate import Certificate


def assumptions(certificate: Certificate, claim: Claim, has_levels: bool) -> tuple[str, ...]:
    """What the guarantee rests on. `has_levels`: a level is proven about some set-point."""
    assumed = ["an exact model and the exact state", "every input applied as it is given"]
    preview, level, is_switched = certificate.preview, certificate.level, certificate.sequences > 1
    if certificate.local:
        assumed.append("states near the origin: the test is local, on the linearisation")
    if preview is not None:
        known = f"the next {preview} mode(s) known at each sample"
        assumed += [known if preview else "each mode known after its step", "a solve at every sample"]
    elif is_switched:
        assumed.append(f"the next {len(claim.weights)} modes known at each solve")
    if claim.limits is None or not has_levels:
        return (*assumed, "no hard constraints")
    if claim.holds_everywhere:
        return (*assumed, "bounds on the given inputs and rates alone, and a steady input within them")
    assumed.append("the given constraints, and a set-point strictly inside them that stays")
    start = "a start within the set-point's level"
    start += f", which is V(x) <= {level:.6g} for the origin" if level > 0 else ""
    if claim.limits.has_rates(claim.plant.p):
        start += ", with a previous input near enough to the steady one for the rate bounds"
    if claim.reach:
        known = " and under known modes" if is_switched else ""
        start += f", or one from which the constraints allow that within {claim.reach} steps{known}"
    return (*assumed, start)


def summary(certificate: Certificate, claim: Claim, has_levels: bool, why_no_level: str | None) -> str:
    """The verdict, and a labelled line for each of its parts."""
    holds, preview = certificate.holds, certificate.preview
    verdict = ("holds locally" if certificate.local else "holds") if holds else "does not hold"
    inputs = "the best inputs" if preview is None else "the feedback found"
    inputs = inputs if claim.plant.gains is None else "the given gains"
    lines = {
        "ratio": f"{certificate.ratio:.6g} with {inputs}; 1 - epsilon is {1 - claim.epsilon:.10g}",
        "covers" if holds else "tested": f"{certificate.covers} ({certificate.sequences} mode sequence(s))",
        "assumes": "; ".join(certificate.assumptions),
    }
    if holds:
        lines["decay"] = f"V(x_k) <= {certificate.decay:.12g}^k V(x_0) at the starts of cycles"
        if claim.envelope:
            lines["decay"] = f"V(x_k) <= {certificate.overshoot:.4g} * {certificate.decay:.12g}^k V(x_0)"
        elif certificate.overshoot < np.inf:
            lines["decay"] += f", and at most {certificate.overshoot:.4g} times the last such V in between"
        if why_no_level:
            lines["level"] = f"none proven{' for the origin' if has_levels else ''}, because {why_no_level}"
    else:
        lines |= _failure(certificate)
    known = "" if preview is None else f" with preview {preview}"
    rows = (f"  {label:<9}{text}" for label, text in lines.items())
    return "\n".join([f"Certificate of order {len(claim.weights)}{known}: {verdict}", *rows])


def _failure(certificate: Certificate) -> dict[str, str]:
    if certificate.counterexample_state is None or certificate.counterexample_modes is None:
        return {
            "fails": "no proof was found, and no counterexample; design_weights says what preview would do"
        }
    state = np.array2string(certificate.counterexample_state, precision=4, separator=", ")
    modes = np.array2string(
        certificate.counterexample_modes, separator=", ", threshold=30, max_line_width=200
    )
    always = "" if certificate.preview is None else ", whatever the preview"
    return {"fails at": f"x = {state} under the modes {modes}{always}"}
