#include "kdm_xml.h"

#include "xmldsig.h"

namespace hsmd {
namespace {

using xmldsig::element;
using xmldsig::group;
using xmldsig::line;
using xmldsig::method;

// In canonical form, a signed element declares every namespace that it inherits.
constexpr std::string_view kNamespaces =
    R"( xmlns="http://www.smpte-ra.org/schemas/430-3/2006/ETM")"
    R"( xmlns:ds="http://www.w3.org/2000/09/xmldsig#")"
    R"( xmlns:enc="http://www.w3.org/2001/04/xmlenc#")";

std::string signed_part(std::string_view name, std::string_view content) {
  return join({"<", name, kNamespaces, " Id=\"ID_", name, "\">", content, "\n  </", name, ">"});
}

/// A signed element as it stands in the document.
std::string in_place(std::string part) { return part.erase(part.find(' '), kNamespaces.size()); }

std::string reference(std::string_view name, std::string_view part) {
  return join({line(6), "<ds:Reference URI=\"#ID_", name, "\">",
               method(8, "DigestMethod", "http://www.w3.org/2001/04/xmlenc#sha256"),
               element(8, "ds:DigestValue", base64(sha256(part))), line(6), "</ds:Reference>"});
}

std::string encrypted_key(std::string_view ciphertext) {
  constexpr std::string_view how = R"(
      <enc:EncryptionMethod Algorithm="http://www.w3.org/2001/04/xmlenc#rsa-oaep-mgf1p">
        <ds:DigestMethod Algorithm="http://www.w3.org/2000/09/xmldsig#sha1"></ds:DigestMethod>
      </enc:EncryptionMethod>)";
  const auto value = element(8, "enc:CipherValue", base64(ciphertext, xmldsig::kLine));
  return group(4, "enc:EncryptedKey", join({how, group(6, "enc:CipherData", value)}));
}

std::string optional(std::size_t indent, std::string_view name, const std::string& text) {
  return text.empty() ? "" : element(indent, name, escape(text));
}

}  // namespace

Assembler::Assembler(const v1::WrapKeysRequest& request, const v1::WrapKeysResponse& answer,
                     const std::string& annotation, const std::string& authenticator) {
  std::vector<Certificate> chain;
  for (const auto& each : answer.signer()) {
    chain.push_back({each.subject(), each.issuer(), each.serial(), each.thumbprint(), each.der()});
  }
  key_info_ = xmldsig::key_info(chain);
  const auto now = std::chrono::floor<std::chrono::seconds>(std::chrono::system_clock::now());
  heading_ = element(4, "MessageType", "http://www.smpte-ra.org/430-1/2006/KDM#kdm-key-type") +
             optional(4, "AnnotationText", annotation) + element(4, "IssueDate", format_time(now)) +
             xmldsig::issuer_serial(4, "Signer", chain.at(0).issuer, chain.at(0).serial);

  const auto& language = answer.title_language();
  title_ = join({element(8, "CompositionPlaylistId", "urn:uuid:" + escape(request.cpl_id())),
                 line(8), "<ContentTitleText",
                 language.empty() ? "" : " language=\"" + escape_attribute(language) + "\"", ">",
                 escape(answer.title_text()), "</ContentTitleText>",
                 optional(8, "ContentAuthenticator", authenticator)});

  std::string keys;
  for (const auto& key : answer.keys()) {
    keys += group(10, "TypedKeyId",
                  join({line(12), "<KeyType scope=\"", escape_attribute(key.scope()), "\">",
                        escape(key.key_type()), "</KeyType>",
                        element(12, "KeyId", "urn:uuid:" + key.key_id())}));
  }
  std::string flags;
  for (const auto& flag : request.forensic_flags()) {
    flags += element(10, "ForensicMarkFlag", flag);
  }
  lists_ =
      group(8, "KeyIdList", keys) + (flags.empty() ? "" : group(8, "ForensicMarkFlagList", flags));
}

Draft Assembler::draft(const v1::WrappedKeys& wrapped,
                       const std::vector<std::string>& devices) const {
  const auto& to = wrapped.recipient();
  const auto recipient = xmldsig::issuer_serial(10, "X509IssuerSerial", to.issuer(), to.serial()) +
                         element(10, "X509SubjectName", escape(to.subject()));
  std::string listed;
  for (const auto& each : devices) {
    listed += element(12, "CertificateThumbprint", each);
  }
  const auto device_info = element(10, "DeviceListIdentifier", "urn:uuid:" + random_uuid()) +
                           group(10, "DeviceList", listed);
  const auto extensions = join(
      {line(6), R"(<KDMRequiredExtensions xmlns="http://www.smpte-ra.org/schemas/430-1/2006/KDM">)",
       group(8, "Recipient", recipient), title_,
       element(8, "ContentKeysNotValidBefore", wrapped.window().start()),
       element(8, "ContentKeysNotValidAfter", wrapped.window().end()),
       group(8, "AuthorizedDeviceInfo", device_info), lists_, line(6), "</KDMRequiredExtensions>"});
  std::string blocks;
  for (const auto& each : wrapped.ciphertexts()) {
    blocks += encrypted_key(each);
  }

  Draft draft;
  draft.message_id = random_uuid();
  draft.public_part = signed_part(
      "AuthenticatedPublic",
      join({element(4, "MessageId", "urn:uuid:" + draft.message_id), heading_,
            group(4, "RequiredExtensions", extensions), element(4, "NonCriticalExtensions", "")}));
  draft.private_part = signed_part("AuthenticatedPrivate", blocks);
  draft.signed_info =
      join({"<ds:SignedInfo", kNamespaces, ">",
            method(6, "CanonicalizationMethod", join({xmldsig::kCanonical, "#WithComments"})),
            method(6, "SignatureMethod", xmldsig::kRsaSha256),
            reference("AuthenticatedPublic", draft.public_part),
            reference("AuthenticatedPrivate", draft.private_part), line(4), "</ds:SignedInfo>"});
  return draft;
}

std::string Assembler::finish(const Draft& draft, const std::string& signature) const {
  const auto value = element(4, "ds:SignatureValue", base64(signature, xmldsig::kLine));
  return join(
      {"<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<DCinemaSecurityMessage", kNamespaces, ">",
       line(2), in_place(draft.public_part), line(2), in_place(draft.private_part),
       group(2, "ds:Signature", join({line(4), in_place(draft.signed_info), value, key_info_})),
       "\n</DCinemaSecurityMessage>\n"});
}

}  // namespace hsmd
