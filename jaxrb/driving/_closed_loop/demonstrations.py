"""How the drivers of a recording did on the rules, for `learn_thresholds`."""

import numpy as np
from jaxtyping import Float

from jaxrb import InputError
from jaxrb.driving._closed_loop.metrics import seen_from
from jaxrb.driving._geometry import vehicle
from jaxrb.driving._planning import rules
from jaxrb.driving._scenes.recording import Recording
from jaxrb.driving._scenes.scene import Scene

RULES = {"headway": rules.headway_shortfall, "forced_braking": rules.needed_braking}


def recorded_violations(*scenes: Scene) -> dict[str, Float[np.ndarray, " drivers"]]:
    """For `headway` and `forced_braking`: each recorded driver's worst, as if it were the ego."""
    worst: dict[tuple[int, int], np.ndarray] = {}
    for number, scene in enumerate(scenes):
        if not (isinstance(scene, Scene) and isinstance(scene.traffic, Recording)):
            raise InputError(
                f"a scene must hold recorded traffic, as from read_scene, got {scene!r}"
            )
        for users in map(scene.traffic.at, scene.traffic.steps):
            drivers = users.take(np.flatnonzero(~users.is_fixed)[:, None])
            others = seen_from(drivers.position, drivers.heading, users)
            # The rules know the ego's size, so the others make up the difference.
            others = others._replace(
                length=others.length + drivers.length - vehicle.LENGTH,
                width=others.width + drivers.width - vehicle.WIDTH,
                # A trailer does not tailgate its own truck.
                ahead=np.where(drivers.id == users.id, 0, others.ahead),
            )
            lane = rules.InLane.of(others)
            each = (rule(drivers.speed, others, lane) for rule in RULES.values())
            found = [values.max(axis=1, initial=0) for values in each]
            for driver, row in zip(drivers.id[:, 0].tolist(), np.transpose(found), strict=True):
                worst[number, driver] = np.maximum(worst.get((number, driver), 0), row)
    return dict(zip(RULES, np.reshape(list(worst.values()), (-1, len(RULES))).T + 0.0, strict=True))
