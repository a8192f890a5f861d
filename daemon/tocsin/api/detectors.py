"""The six detectors, for arrays. Their keywords are the keys of a site file."""

from tocsin.api.base import Detector


class Fusion(Detector):
    """Alarms when a few fast sensors, such as PIR modules, leave their quiet background together.

    After Pugh, Brewer and Kvam. See docs/methods/fusion.md and docs/keys.md.

    >>> import numpy as np, tocsin
    >>> rng = np.random.default_rng(0)
    >>> room = tocsin.Fusion(rate_hz=100).fit(rng.normal(size=(30_000, 8)))
    >>> samples = rng.normal(size=(3000, 8))
    >>> samples[1000:1400, 2] += 20 * np.sin(np.arange(400) / 16)  # somebody passes sensor 2
    >>> events = room.push(samples) + room.finish()
    >>> start = next(event for event in events if event.type == "alarm")
    >>> start.state, start.time.second, start.channels, start.guarantee
    ('start', 10, [2, 2], 'modelled')

    With `zones`, an alarm names the rooms whose sensors hear it.

    >>> house = tocsin.Fusion(rate_hz=100, zones={"hall": [0, 1, 2], "vault": [6, 7]})
    >>> events = house.fit(rng.normal(size=(30_000, 8))).push(samples)
    >>> next(event.zones for event in events if event.type == "alarm")
    ['hall']
    """

    _type = "fusion"


class Aca(Detector):
    """Adaptive cyclic analysis: alarms where the energy along a fibre rises, and says where.

    After Timofeev. See docs/methods/aca.md and docs/keys.md.

    >>> import numpy as np, tocsin
    >>> strain = np.random.default_rng(0).normal(size=(9000, 50))
    >>> strain[6000:6800, 30:33] *= 5  # digging, after it has learnt from the first 10 s
    >>> fence = tocsin.Aca(rate_hz=400, spacing_m=2, bands_hz=[[20, 150]], zones={"gate": [50, 70]})
    >>> events = fence.push(strain) + fence.finish()
    >>> end = [event for event in events if event.type == "alarm"][-1]
    >>> end.started.second, end.position_m, end.zones, end.reason
    (15, [60.0, 64.0], ['gate'], 'quiet')
    """

    _type = "aca"


class Prediction(Detector):
    """Alarms when a process sensor strays from what its past and its companions predict.

    After Hernández, Moore and Elphic. See docs/methods/prediction.md and docs/keys.md.

    >>> import numpy as np, tocsin
    >>> readings = np.random.default_rng(0).normal([30, 2], [0.5, 0.05], size=(2500, 2))
    >>> readings[2200:2260, 1] -= 1  # the pressure drops
    >>> pump = tocsin.Prediction(period="1s", columns=["flow", "pressure"]).fit(readings[:2000])
    >>> events = pump.push(readings[2000:])
    >>> [event.sensors for event in events if event.type == "alarm" and event.state == "start"]
    [{'pressure': 1.0}]
    """

    _type = "prediction"


class Markov(Detector):
    """Alarms when the counts of people in a building's zones behave oddly for the time of day.

    After Meyn, Surana, Lin and Narayanan. See docs/methods/markov.md and docs/keys.md.

    >>> import numpy as np, tocsin
    >>> counts = np.random.default_rng(0).poisson(3, size=(2300, 2))
    >>> counts[2100:2130, 1] += 30  # a crowd gathers
    >>> floor = tocsin.Markov(period="30s", zones=["hall", "lab"], daily=False).fit(counts[:2000])
    >>> events = floor.push(counts[2000:])
    >>> [event.zones for event in events if event.type == "alarm" and event.state == "start"]
    [['lab']]
    """

    _type = "markov"


class Entropy(Detector):
    """Alarms when readings become more scattered, as radio links do when somebody moves.

    After Oluwasanya. See docs/methods/entropy.md and docs/keys.md.

    >>> import numpy as np, tocsin
    >>> links = np.random.default_rng(0).normal(size=(1300, 64))
    >>> links[1100:1140] *= 4
    >>> radio = tocsin.Entropy(rate_hz=2).fit(links[:1000])
    >>> start = next(event for event in radio.push(links[1000:]) if event.type == "alarm")
    >>> start.time.second, start.entropy > start.usual_entropy
    (50, True)
    """

    _type = "entropy"


class Divergence(Detector):
    """Alarms when readings are spread differently in any way, even if only shifted.

    After Oluwasanya. See docs/methods/entropy.md and docs/keys.md.

    >>> import numpy as np, tocsin
    >>> links = np.random.default_rng(0).normal(size=(1300, 64))
    >>> links[1100:1140] += 3
    >>> radio = tocsin.Divergence(rate_hz=2).fit(links[:1000])
    >>> start = next(event for event in radio.push(links[1000:]) if event.type == "alarm")
    >>> start.time.second, min(start.changed_range) > 1
    (50, True)
    """

    _type = "divergence"
