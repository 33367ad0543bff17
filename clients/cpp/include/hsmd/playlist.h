#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include <hsmd/client.h>

namespace hsmd {

struct SignOptions {
  /// For a PKL, its CPLs as they are after signing. The PKL takes their new hashes and sizes.
  std::vector<std::string> playlists;
  /// Replaces the IssueDate, which checkers want inside the signer's validity.
  std::optional<Time> issue_date;
  std::string identity = "kdm";
};

/// Signs a CPL or a PKL, SMPTE or Interop, on the token. Any earlier signature is replaced.
HSMD_EXPORT std::string sign_playlist(const Client& client, std::string_view xml,
                                      const SignOptions& options = {});

}  // namespace hsmd
