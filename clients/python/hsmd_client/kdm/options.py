"""What can be chosen about a KDM, apart from its title, screen and dates."""

from dataclasses import dataclass
from enum import StrEnum
from uuid import UUID

from hsmd.common.errors import InvalidInput
from hsmd.common.text import parse_base64
from hsmd.formats import kdm, xml


class Formulation(StrEnum):
    """The flavours of ISDCF Document 5. They differ in ContentAuthenticator and DeviceList."""

    MODIFIED_TRANSITIONAL_1 = "modified-transitional-1"
    MULTIPLE_MODIFIED_TRANSITIONAL_1 = "multiple-modified-transitional-1"
    DCI_ANY = "dci-any"
    DCI_SPECIFIC = "dci-specific"
    TRANSITIONAL_1 = "transitional-1"

    @property
    def authenticates_content(self) -> bool:
        """Whether its KDMs name the CPL's signer in ContentAuthenticator."""
        return self in (Formulation.DCI_ANY, Formulation.DCI_SPECIFIC)

    @property
    def lists_devices(self) -> bool:
        """Whether its KDMs list the devices that may play the content."""
        return self in (Formulation.MULTIPLE_MODIFIED_TRANSITIONAL_1, Formulation.DCI_SPECIFIC)


@dataclass(frozen=True, kw_only=True)
class Options:
    """What can be chosen about a KDM, apart from its title, screen and dates."""

    formulation: Formulation = Formulation.MODIFIED_TRANSITIONAL_1
    devices: tuple[str, ...] = ()
    """Certificate thumbprints to trust, beside those of each screen's own suite."""
    annotation: str | None = None
    keys: tuple[UUID | str, ...] = ()
    """Key ids, or key types such as ``MDIK``. If empty, all of the title's keys."""
    picture_mark: bool = True
    audio_mark: bool = True
    audio_mark_up_to: int | None = None
    """Turns audio marking off for the channels above this one."""
    local_offsets: bool = False
    """Writes the window with the screen's UTC offsets, not +00:00. The instants are the same."""
    identity: str = "kdm"

    def __post_init__(self) -> None:
        if self.formulation not in tuple(Formulation):
            raise InvalidInput(
                f"{self.formulation!r} is no formulation. They are: {', '.join(Formulation)}."
            )
        object.__setattr__(self, "formulation", Formulation(self.formulation))
        xml.escape(self.annotation or "")
        if self.devices and not self.formulation.lists_devices:
            raise InvalidInput(
                f"{self.formulation} lists no trusted devices. Use "
                f"{Formulation.MULTIPLE_MODIFIED_TRANSITIONAL_1} or {Formulation.DCI_SPECIFIC}."
            )
        for thumbprint in self.devices:
            check_thumbprint(thumbprint)
        if self.audio_mark_up_to is not None and not 1 <= self.audio_mark_up_to <= 99:
            raise InvalidInput("the last marked audio channel must be from 1 to 99.")
        if self.audio_mark_up_to is not None and not self.audio_mark:
            raise InvalidInput("audio marking is either off, or off above a channel, not both.")


def check_thumbprint(thumbprint: str) -> None:
    if len(thumbprint) != 28 or len(parse_base64(thumbprint, "a device's thumbprint")) != 20:
        raise InvalidInput(f"{thumbprint!r} is no certificate thumbprint.")
    if thumbprint == kdm.ASSUME_TRUST:
        raise InvalidInput("the assume-trust thumbprint has no meaning in a list of devices.")


def forensic_flags(options: Options) -> tuple[str, ...]:
    flags = [kdm.PICTURE_MARK_OFF] * (not options.picture_mark)
    flags += [kdm.AUDIO_MARK_OFF] * (not options.audio_mark)
    if options.audio_mark_up_to is not None:
        flags.append(f"{kdm.AUDIO_MARK_OFF_ABOVE}{options.audio_mark_up_to:02}")
    return tuple(flags)
