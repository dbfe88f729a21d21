"""How a rare failure was reached: by steered histories, or by adaptive sampling of the factors."""

from __future__ import annotations

from collections.abc import Iterator

from mspm_uq.core.findings import Findings
from mspm_uq.display.sheets import Sheet
from mspm_uq.display.summary_keys import Summary
from mspm_uq.display.topic import Topic, facts_in_summary
from mspm_uq.display.wording import number, span


class Rare(Topic):
    rank = 50
    section = (40, "Rare failure")
    order = ("typical",)
    brief = ("typical",)

    def summary(self, findings: Findings) -> Summary:
        return facts_in_summary(findings, "steering", "typical_factors", "outer_loop")

    def sheets(self, findings: Findings) -> dict[str, Sheet]:
        rows = (
            [name, number(typical["median"]), span(*typical["range"]), number(typical["overall_median"])]
            for name, typical in findings.facts.get("typical_factors", {}).items()
        )
        header = ["factor", "median", "central 90%", "its median over all"]
        return {"typical": Sheet.of(f"The values that {findings.headline} comes from", header, rows)}

    def sentences(self, findings: Findings) -> Iterator[str]:
        if steering := findings.facts.get("steering"):
            yield (
                "Histories were steered toward failure, and weighted. In effect "
                f"{steering['effective_histories']:,.0f} failed ones carry the estimate."
            )
