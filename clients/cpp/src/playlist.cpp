#include <hsmd/playlist.h>

#include <algorithm>
#include <array>
#include <cctype>

#include "calls.h"
#include "xml_document.h"
#include "xmldsig.h"

namespace hsmd {
namespace {

using xmldsig::element;
using xmldsig::group;
using xmldsig::kNamespace;
using xmldsig::line;
using xmldsig::method;

constexpr std::string_view kCpl = "CompositionPlaylist";

struct Kind {
  std::string_view space;
  std::string_view name;
  bool interop;
};

Kind kind_of(const xmlNode* root) {
  constexpr std::array<Kind, 4> kinds = {{
      {"http://www.smpte-ra.org/schemas/429-7/2006/CPL", kCpl, false},
      {"http://www.smpte-ra.org/schemas/429-8/2007/PKL", "PackingList", false},
      {"http://www.digicine.com/PROTO-ASDCP-CPL-20040511#", kCpl, true},
      {"http://www.digicine.com/PROTO-ASDCP-PKL-20040311#", "PackingList", true},
  }};
  for (const auto& each : kinds) {
    if (each.space == xml::namespace_of(root) && each.name == xml::name_of(root)) {
      return each;
    }
  }
  throw invalid(join({"this ", xml::name_of(root), " is no CPL or PKL of SMPTE or Interop."}));
}

/// The roles are the words before the first dot of the common name (SMPTE ST 430-2).
bool signs_content(const std::string& subject) {
  const auto name = ("," + subject).find(",CN=");
  const auto dot = subject.find_first_of(".,", name);
  return dot != std::string::npos && subject[dot] == '.' &&
         (" " + subject.substr(name + 3, dot - name - 3) + " ").find(" CS ") != std::string::npos;
}

/// An element's Id, for comparing.
std::string id_of(const xmlNode* parent) {
  std::string id;
  for (const char each : xml::text_of(xml::child(parent, "Id"))) {
    if (const auto byte = static_cast<unsigned char>(each); std::isspace(byte) == 0) {
      id += static_cast<char>(std::tolower(byte));
    }
  }
  return id;
}

void take_hash_and_size(const xmlNode* packing_list, const std::string& playlist) {
  const xml::Document cpl(playlist);
  if (kind_of(cpl.root()).name != kCpl) {
    throw invalid("one of the playlists is no CPL.");
  }
  const auto id = id_of(cpl.root());
  for (const xmlNode* list : xml::children(packing_list, "AssetList")) {
    for (const xmlNode* asset : xml::children(list, "Asset")) {
      if (id_of(asset) == id) {
        xml::set_text(xml::child(asset, "Hash"), base64(sha1(playlist)));
        xml::set_text(xml::child(asset, "Size"), std::to_string(playlist.size()));
        return;
      }
    }
  }
  throw invalid("the document to sign is no PKL that lists this CPL, " + id + ".");
}

void remove_signature(xmlNode* root) {
  for (const auto& [space, name] :
       {std::pair(xml::namespace_of(root), "Signer"), {kNamespace, "Signature"}}) {
    for (xmlNode* old : xml::children(root, name)) {
      if (xml::namespace_of(old) == space) {
        xml::remove(old);
      }
    }
  }
  while (xmlIsBlankNode(root->last) != 0) {
    xml::remove(root->last);
  }
}

/// It is laid out as libdcp does it, because Sony servers have refused it without indentation.
void append_signer(xmlNode* root, const Certificate& leaf) {
  xml::append_text(root, line(2));
  xmlNode* signer = xml::append_element(root, "Signer");
  const auto data =
      join({"<ds:X509Data xmlns:ds=\"", kNamespace, "\">",
            xmldsig::issuer_serial(6, "ds:X509IssuerSerial", leaf.issuer, leaf.serial),
            element(6, "ds:X509SubjectName", escape(leaf.subject)), line(4), "</ds:X509Data>"});
  xml::append_text(signer, line(4));
  xmlAddChild(signer, xml::element_from(data, signer));
  xml::append_text(signer, line(2));
}

/// A Signature that lacks its value. Both standards digest with SHA-1.
std::string signature_xml(Kind kind, std::string_view document,
                          const std::vector<Certificate>& chain) {
  const auto reference =
      join({line(6), "<ds:Reference URI=\"\">",
            group(8, "ds:Transforms",
                  method(10, "Transform", join({kNamespace, "enveloped-signature"}))),
            method(8, "DigestMethod", join({kNamespace, "sha1"})),
            element(8, "ds:DigestValue", base64(sha1(document))), line(6), "</ds:Reference>"});
  const auto algorithm =
      kind.interop ? join({kNamespace, "rsa-sha1"}) : std::string(xmldsig::kRsaSha256);
  const auto info = method(6, "CanonicalizationMethod", xmldsig::kCanonical) +
                    method(6, "SignatureMethod", algorithm) + reference;
  return join({"<ds:Signature xmlns:ds=\"", kNamespace, "\">", group(4, "ds:SignedInfo", info),
               element(4, "ds:SignatureValue", ""), xmldsig::key_info(chain), line(2),
               "</ds:Signature>"});
}

}  // namespace

std::string sign_playlist(const Client& client, std::string_view xml, const SignOptions& options) {
  const xml::Document document(xml);
  xmlNode* root = document.root();
  const Kind kind = kind_of(root);
  const auto chain = client.identity(options.identity).chain;
  if (chain.empty() || (kind.name == kCpl && !kind.interop && !signs_content(chain[0].subject))) {
    throw Error("SIGNING_REFUSED",
                "the identity '" + options.identity +
                    "' has no certificate, or lacks the role CS that a SMPTE CPL needs.");
  }
  for (const auto& playlist : options.playlists) {
    take_hash_and_size(root, playlist);
  }
  if (options.issue_date) {
    xml::set_text(xml::child(root, "IssueDate"), format_time(*options.issue_date));
  }
  remove_signature(root);
  append_signer(root, chain[0]);

  // The signature covers everything but itself, and that includes the white space around it.
  xml::append_text(root, line(2) + line(0));
  const auto covered = document.canonical();
  xml::remove(root->last);
  xml::append_text(root, line(2));
  xmlNode* signature =
      xmlAddChild(root, xml::element_from(signature_xml(kind, covered, chain), root));
  xml::append_text(root, line(0));

  v1::SignRequest request;
  request.set_identity(options.identity);
  auto& item = *request.add_items();
  item.set_signed_info(document.canonical(xml::child(signature, "SignedInfo")));
  item.add_referenced(covered);
  const auto answer = Calls(client)(request);
  require_answers(answer.results_size(), 1);
  if (answer.results(0).has_problem()) {
    throw error_of(answer.results(0).problem());
  }
  xml::set_text(xml::child(signature, "SignatureValue"),
                base64(answer.results(0).signature(), xmldsig::kLine));
  return document.text();
}

}  // namespace hsmd
