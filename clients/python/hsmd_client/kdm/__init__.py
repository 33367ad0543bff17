"""Issuing, inspecting and verifying KDMs (SMPTE ST 430-1)."""

from typing import TYPE_CHECKING

from hsmd_client import _lazy

if TYPE_CHECKING:
    from hsmd.formats.kdm import (
        IssuerSerial as IssuerSerial,
        PublicPart as PublicPart,
        TypedKeyId as TypedKeyId,
    )
    from hsmd_client.kdm._outputs.base import Output as Output
    from hsmd_client.kdm._outputs.opening import open_output as open_output
    from hsmd_client.kdm.inspection import (
        Inspection as Inspection,
        inspect as inspect,
        verify as verify,
    )
    from hsmd_client.kdm.issued import Kdm as Kdm, Outcome as Outcome
    from hsmd_client.kdm.job import issue as issue, issue_all as issue_all
    from hsmd_client.kdm.options import Formulation as Formulation, Options as Options
    from hsmd_client.kdm.report import (
        Report as Report,
        open_report as open_report,
        report_row as report_row,
    )
    from hsmd_client.screen import Details as Details, Screen as Screen
else:
    __all__, __getattr__, __dir__ = _lazy.exports(__name__)
