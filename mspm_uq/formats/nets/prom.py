"""The laws under `<toolspecific tool="StochasticPetriNet">`. ProM and pm4py mean different things by them."""

from __future__ import annotations

from xml.etree.ElementTree import Element

from mspm_uq.errors import StudyError, listing
from mspm_uq.formats.nets.imported import ImportedNet, whole_number

_TAG = "toolspecific[@tool='StochasticPetriNet']"
_SHARED = {"DETERMINISTIC": "fixed(value={0})", "NORMAL": "truncnorm(mean={0}, sd={1}, low=0)"}
_LAWS = {
    "prom": _SHARED
    | {
        "EXPONENTIAL": "exponential(rate=1 / {0})",
        "UNIFORM": "uniform(low={0}, high={1})",
        "LOGNORMAL": "lognormal(mu={0}, sigma={1})",
        "GAMMA": "gamma(shape={0}, scale={1})",
        "BETA": "beta(a={0}, b={1})",
    },
    # These are scipy's arguments. The middle one of three is a shift.
    "pm4py": _SHARED
    | {
        "EXPONENTIAL": "exponential(rate={0})",
        "UNIFORM": "uniform(low={0}, high={0} + {1})",
        "LOGNORMAL": "lognormal(mu=log({2}), sigma={0})",
        "GAMMA": "gamma(shape={0}, scale={2})",
    },
}
_DIFFERENCES = {
    "EXPONENTIAL": "ProM takes the parameter of an EXPONENTIAL law for its mean and pm4py for its rate",
    "UNIFORM": "ProM takes a UNIFORM law's second parameter for its end and pm4py for its width",
}


def _properties(element: Element) -> dict[str, str]:
    return {entry.get("key", ""): (entry.text or "").strip() for entry in element.findall(f"{_TAG}/property")}


class Timings:
    """Gives a net's transitions their laws."""

    def __init__(self, net: Element, imported: ImportedNet, dialect: str | None, cautions: list[str]) -> None:
        self._imported = imported
        self._cautions = cautions
        keys = {key: value for page in (net, *net.iter("page")) for key, value in _properties(page).items()}
        if keys.get("timeUnit", "unspecified").lower() != "unspecified":
            imported.net["time_unit"] = keys["timeUnit"].lower()
        policy = keys.get("executionPolicy", "enabling").lower()
        if "enabling" not in policy and "age" not in policy:
            raise StudyError(
                f"the execution policy {keys['executionPolicy']!r} cannot be honoured; use a race with "
                "enabling or age memory"
            )
        self._memory = {} if "enabling" in policy else {"clock": "keep"}
        self._writer = dialect or ("prom" if keys else _writer_of(net))
        self._weights: dict[str, float | str] = {}

    def read(self, name: str, element: Element) -> bool:
        """False if the transition has no such law."""
        keys = _properties(element)
        timing = self._imported.transitions[name]
        law = keys.get("distributionType", "").upper()
        writer = self._writer or "prom"
        if not law:
            return False
        translate = self._imported.dialect.translate
        priority = whole_number(keys.get("priority", str(int(law == "IMMEDIATE"))), name)
        self._weights[name] = translate(keys.get("weight", "1"), name)
        if law == "IMMEDIATE":
            timing |= {"immediate": True, "weight": self._weights[name]}
            timing["priority"] = priority if writer == "prom" else 1
            return True
        numbers = [
            translate(text, name)
            for text in keys.get("distributionParameters", "").split(";")
            if text.strip()
        ]
        template = _LAWS[writer].get(law, "")
        if not template or f"{{{len(numbers) - 1}}}" not in template or f"{{{len(numbers)}}}" in template:
            raise StudyError(f"its law {law} with {len(numbers)} parameters cannot be honoured")
        if len(numbers) == 3 and (numbers[1] != 0 or writer == "prom"):
            raise StudyError(f"its law {law}, shifted by {numbers[1]}, cannot be honoured")
        if priority != 0 and writer == "prom":
            raise StudyError("a timed transition with a priority cannot be honoured")
        if self._writer is None and law in _DIFFERENCES:
            raise StudyError(
                f'{_DIFFERENCES[law]}, and the file does not say who wrote it; set net.dialect to "prom" or '
                '"pm4py"'
            )
        timing |= {"time": template.format(*numbers), "servers": 1, **self._memory}
        if law == "NORMAL":
            self._cautions.append(
                f"In the net's file, at transition {name!r}, a NORMAL law is cut off at zero, since a delay "
                "cannot be negative."
            )
        return True

    def finish(self) -> None:
        """In pm4py, rivals for a token do not race: one is chosen by weight, and then takes its time."""
        transitions = self._imported.transitions
        conflicts: dict[str, list[str]] = {}
        for name in self._weights if self._writer == "pm4py" else ():
            for place in transitions[name].get("inputs", {}):
                conflicts.setdefault(place, []).append(name)
        for rivals in dict.fromkeys(map(tuple, conflicts.values())):
            if len(rivals) == 1 or all(transitions[name].get("immediate") for name in rivals):
                continue
            if any(transitions[name]["inputs"] != transitions[rivals[0]]["inputs"] for name in rivals):
                raise StudyError(
                    f"pm4py chooses by weight among {listing(rivals)}, whose inputs differ, and that cannot "
                    "be honoured; put an immediate transition before each"
                )
            self._preselect(rivals)

    def _preselect(self, rivals: tuple[str, ...]) -> None:
        imported = self._imported
        chosen = {name: f"chosen {name}" for name in rivals}
        for name, place in chosen.items():
            if place in imported.places or f"choose {name}" in imported.transitions:
                raise StudyError(f"the names {place!r} and 'choose {name}' are needed; rename what has them")
            keys, imported.places[place] = imported.transitions[name], 0
            imported.transitions[f"choose {name}"] = {
                "inputs": keys["inputs"],
                "outputs": keys["inputs"] | {place: 1},
                "inhibitors": keys.get("inhibitors", {}) | dict.fromkeys(chosen.values(), 1),
                "immediate": True,
                "weight": self._weights[name],
            }
            keys["inputs"] = keys["inputs"] | {place: 1}
            if keys.get("immediate"):
                keys["weight"] = 1


def _writer_of(net: Element) -> str | None:
    """pm4py writes version 0.2, its properties in one order, and none for the net itself."""
    for transition in net.iter("transition"):
        tag = transition.find(_TAG)
        keys = list(_properties(transition))
        if tag is None:
            continue
        if tag.get("version") == "0.1" or "trainingData" in keys:
            return "prom"
        order = [key for key in keys if key not in ("distributionParameters", "invisible")]
        if tag.get("version") != "0.2" or order != ["distributionType", "priority", "weight"]:
            return None
    return "pm4py"
