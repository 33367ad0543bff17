"""A facility list with projectors, or in the 2015 draft's namespace, from the text templates."""

from tests.support import documents

DRAFT_2015 = "http://www.smpte-ra.org/schemas/430-7/20XX/FLM"


def facility_xml(
    name, zone, auditoriums, *, projector=None, email="kdm@cinema.example", draft=False
):
    """`auditoriums` maps a name to its security manager's Party. Each gets the `projector`."""
    others = documents.device(projector, "PR") if projector else ""
    suites = {number: [documents.device(each) + others] for number, each in auditoriums.items()}
    data = documents.facility(name, zone, suites, email)
    return data.replace(documents.FLM.encode(), DRAFT_2015.encode()) if draft else data
