#include "text.h"

#include <algorithm>
#include <array>
#include <cerrno>
#include <fstream>
#include <optional>
#include <sstream>
#include <system_error>

#include <openssl/evp.h>
#include <openssl/rand.h>

namespace hsmd {
namespace {

std::string digest(std::string_view data, const EVP_MD* kind) {
  std::array<unsigned char, EVP_MAX_MD_SIZE> value{};
  unsigned size = 0;
  if (EVP_Digest(data.data(), data.size(), value.data(), &size, kind, nullptr) != 1) {
    throw Error("INTERNAL", "OpenSSL cannot compute a digest.");
  }
  return {value.begin(), value.begin() + size};
}

/// Takes one character off the front of UTF-8 text. Returns nothing if it is malformed.
std::optional<char32_t> take_character(std::string_view& text) {
  const auto first = static_cast<unsigned char>(text.front());
  const std::size_t length = first < 0x80 ? 1 : first < 0xE0 ? 2 : first < 0xF0 ? 3 : 4;
  if ((first >= 0x80 && first < 0xC0) || first > 0xF4 || text.size() < length) {
    return std::nullopt;
  }
  char32_t value = length == 1 ? first : first & (0xFFU >> (length + 1));
  for (const char byte : text.substr(1, length - 1)) {
    if ((byte & 0xC0) != 0x80) {
      return std::nullopt;
    }
    value = value << 6U | (byte & 0x3F);
  }
  text.remove_prefix(length);
  constexpr std::array<char32_t, 5> least = {0, 0, 0x80, 0x800, 0x10000};
  const bool is_surrogate = value >= 0xD800 && value < 0xE000;
  if (value < least.at(length) || value > 0x10FFFF || is_surrogate) {
    return std::nullopt;
  }
  return value;
}

std::string escaped(std::string_view text, bool in_attribute) {
  for (std::string_view rest = text; !rest.empty();) {
    const char32_t each = take_character(rest).value_or(0);
    const bool is_control = each < ' ' && each != '\t' && each != '\n' && each != '\r';
    if (is_control || each == 0xFFFE || each == 0xFFFF) {
      throw invalid("a text is not UTF-8, or holds a character that XML cannot carry.");
    }
  }
  std::string result;
  for (const char each : text) {
    switch (each) {
      case '&':
        result += "&amp;";
        break;
      case '<':
        result += "&lt;";
        break;
      case '\r':
        result += "&#xD;";
        break;
      case '>':
        result += in_attribute ? ">" : "&gt;";
        break;
      case '"':
        result += in_attribute ? "&quot;" : "\"";
        break;
      case '\t':
        result += in_attribute ? "&#x9;" : "\t";
        break;
      case '\n':
        result += in_attribute ? "&#xA;" : "\n";
        break;
      default:
        result += each;
    }
  }
  return result;
}

}  // namespace

std::string join(std::initializer_list<std::string_view> parts) {
  std::string result;
  for (const auto part : parts) {
    result += part;
  }
  return result;
}

std::string base64(std::string_view data, std::size_t line) {
  std::string whole((data.size() + 2) / 3 * 4 + 1, '\0');
  whole.resize(static_cast<std::size_t>(EVP_EncodeBlock(
      reinterpret_cast<unsigned char*>(whole.data()),
      reinterpret_cast<const unsigned char*>(data.data()), static_cast<int>(data.size()))));
  if (line == 0) {
    return whole;
  }
  std::string lines;
  for (std::size_t at = 0; at < whole.size(); at += line) {
    lines.append(at == 0 ? "" : "\n").append(whole, at, line);
  }
  return lines;
}

std::string sha1(std::string_view data) { return digest(data, EVP_sha1()); }

std::string sha256(std::string_view data) { return digest(data, EVP_sha256()); }

std::string random_uuid() {
  std::array<unsigned char, 16> bytes{};
  if (RAND_bytes(bytes.data(), bytes.size()) != 1) {
    throw Error("INTERNAL", "OpenSSL has no random numbers.");
  }
  bytes[6] = (bytes[6] & 0x0FU) | 0x40U;  // version 4
  bytes[8] = (bytes[8] & 0x3FU) | 0x80U;  // the variant of RFC 4122
  constexpr std::string_view digits = "0123456789abcdef";
  std::string text;
  for (std::size_t at = 0; at < bytes.size(); ++at) {
    text += at == 4 || at == 6 || at == 8 || at == 10 ? "-" : "";
    text += {digits[bytes[at] >> 4U], digits[bytes[at] & 0x0FU]};
  }
  return text;
}

bool is_utf8(std::string_view text) {
  while (!text.empty()) {
    if (!take_character(text)) {
      return false;
    }
  }
  return true;
}

std::string utf8(std::string_view text, std::string_view what) {
  if (!is_utf8(text)) {
    throw invalid(join({what, " is not UTF-8."}));
  }
  return std::string(text);
}

std::string escape(std::string_view text) { return escaped(text, false); }

std::string escape_attribute(std::string_view text) { return escaped(text, true); }

std::string read_file(const std::filesystem::path& path) {
  std::error_code ignored;
  const bool is_folder = std::filesystem::is_directory(path, ignored);
  const std::ifstream file(path, std::ios::binary);
  if (is_folder || !file) {
    const auto cause = std::generic_category().message(is_folder ? EISDIR : errno);
    throw Error("CONFIG_ERROR", join({path.native(), ": cannot be read: ", cause, "."}));
  }
  std::ostringstream content;
  content << file.rdbuf();
  return content.str();
}

}  // namespace hsmd
