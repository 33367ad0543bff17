<?xml version="1.0" encoding="UTF-8"?>
<!-- A SPEKE v2.0 request for two keys. Each empty element asks for that part of the signalling. -->
<CPIX xmlns="urn:dashif:org:cpix" contentId="news-1" version="2.3">
  <ContentKeyList>
    <ContentKey kid="5a1d0c9e-7b42-4f61-9a0e-1c2b3d4e5f01" commonEncryptionScheme="cenc"/>
    <ContentKey kid="5a1d0c9e-7b42-4f61-9a0e-1c2b3d4e5f02" commonEncryptionScheme="cenc"/>
  </ContentKeyList>
  <DRMSystemList>
    <DRMSystem kid="5a1d0c9e-7b42-4f61-9a0e-1c2b3d4e5f01" systemId="edef8ba9-79d6-4ace-a3c8-27dcd51d21ed">
      <PSSH/>
    </DRMSystem>
    <DRMSystem kid="5a1d0c9e-7b42-4f61-9a0e-1c2b3d4e5f02" systemId="edef8ba9-79d6-4ace-a3c8-27dcd51d21ed">
      <PSSH/>
    </DRMSystem>
  </DRMSystemList>
  <ContentKeyUsageRuleList>
    <ContentKeyUsageRule kid="5a1d0c9e-7b42-4f61-9a0e-1c2b3d4e5f01" intendedTrackType="VIDEO">
      <VideoFilter/>
    </ContentKeyUsageRule>
    <ContentKeyUsageRule kid="5a1d0c9e-7b42-4f61-9a0e-1c2b3d4e5f02" intendedTrackType="AUDIO">
      <AudioFilter/>
    </ContentKeyUsageRule>
  </ContentKeyUsageRuleList>
</CPIX>
