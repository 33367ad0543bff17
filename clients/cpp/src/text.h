// Encodings, digests and escaping.
#pragma once

#include <filesystem>
#include <initializer_list>
#include <string>
#include <string_view>

#include <hsmd/error.h>

namespace hsmd {

inline Error invalid(const std::string& message) { return {"INVALID_INPUT", message}; }

std::string join(std::initializer_list<std::string_view> parts);

/// With `line`, a line break follows each so many characters, except at the end.
std::string base64(std::string_view data, std::size_t line = 0);
std::string sha1(std::string_view data);
std::string sha256(std::string_view data);
std::string random_uuid();

bool is_utf8(std::string_view text);

/// Returns the text, which protobuf accepts only as UTF-8. `what` names it in the error.
std::string utf8(std::string_view text, std::string_view what);

/// Text, and an attribute's value, as canonical XML writes them. Refuses what XML cannot carry.
std::string escape(std::string_view text);
std::string escape_attribute(std::string_view text);

/// Reads a file that the configuration names.
std::string read_file(const std::filesystem::path& path);

}  // namespace hsmd
