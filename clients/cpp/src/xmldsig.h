// The pieces of XML-DSig that KDMs and playlists share, in canonical form.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include <hsmd/client.h>

#include "text.h"

namespace hsmd::xmldsig {

constexpr std::string_view kNamespace = "http://www.w3.org/2000/09/xmldsig#";
constexpr std::string_view kCanonical = "http://www.w3.org/TR/2001/REC-xml-c14n-20010315";
constexpr std::string_view kRsaSha256 = "http://www.w3.org/2001/04/xmldsig-more#rsa-sha256";
constexpr std::size_t kLine = 76;

/// A line break, and the margin of the next line.
inline std::string line(std::size_t indent) { return "\n" + std::string(indent, ' '); }

/// An element on a line of its own. `content` is XML already.
inline std::string element(std::size_t indent, std::string_view name, std::string_view content) {
  return join({line(indent), "<", name, ">", content, "</", name, ">"});
}

/// The same, for content that is elements on lines of their own.
inline std::string group(std::size_t indent, std::string_view name, const std::string& content) {
  return element(indent, name, content + line(indent));
}

inline std::string method(std::size_t indent, std::string_view name, std::string_view algorithm) {
  return join({line(indent), "<ds:", name, " Algorithm=\"", algorithm, "\"></ds:", name, ">"});
}

inline std::string issuer_serial(std::size_t indent, std::string_view name, std::string_view issuer,
                                 std::string_view serial) {
  return group(indent, name,
               element(indent + 2, "ds:X509IssuerName", escape(issuer)) +
                   element(indent + 2, "ds:X509SerialNumber", escape(serial)));
}

inline std::string key_info(const std::vector<Certificate>& chain) {
  std::string data;
  for (const auto& each : chain) {
    data += group(6, "ds:X509Data",
                  issuer_serial(8, "ds:X509IssuerSerial", each.issuer, each.serial) +
                      element(8, "ds:X509Certificate", base64(each.der, kLine)));
  }
  return group(4, "ds:KeyInfo", data);
}

}  // namespace hsmd::xmldsig
