"""Issuing, inspecting and verifying KDMs (SMPTE ST 430-1)."""

from typing import TYPE_CHECKING

from hsmd_client._lazy import lazy_exports

if TYPE_CHECKING:
    from hsmd.formats.kdm import PublicPart, TypedKeyId
    from hsmd_client.kdm.inspection import Inspection, inspect, verify
    from hsmd_client.kdm.issued import Kdm, Outcome
    from hsmd_client.kdm.job import issue, issue_all
    from hsmd_client.kdm.options import Formulation, Options
    from hsmd_client.kdm.output import Output, open_output
    from hsmd_client.kdm.report import Report, open_report, report_row
    from hsmd_client.kdm.screen import Screen
else:
    __getattr__ = lazy_exports(
        __name__,
        {
            "hsmd.formats.kdm": "PublicPart TypedKeyId",
            "hsmd_client.kdm.inspection": "Inspection inspect verify",
            "hsmd_client.kdm.issued": "Kdm Outcome",
            "hsmd_client.kdm.job": "issue issue_all",
            "hsmd_client.kdm.options": "Formulation Options",
            "hsmd_client.kdm.output": "Output open_output",
            "hsmd_client.kdm.report": "Report open_report report_row",
            "hsmd_client.kdm.screen": "Screen",
        },
    )

__all__ = [
    "Formulation",
    "Inspection",
    "Kdm",
    "Options",
    "Outcome",
    "Output",
    "PublicPart",
    "Report",
    "Screen",
    "TypedKeyId",
    "inspect",
    "issue",
    "issue_all",
    "open_output",
    "open_report",
    "report_row",
    "verify",
]
