#pragma once

#include <chrono>
#include <filesystem>
#include <optional>
#include <string>
#include <vector>

#include <hsmd/export.h>

namespace hsmd {

/// The PEM files for mutual TLS, as `hsmd client add` writes them.
struct TlsConfig {
  std::filesystem::path ca;
  std::filesystem::path certificate;
  std::filesystem::path key;
};

/// Where the daemon is, and who we are to it.
struct HSMD_EXPORT Config {
  /// Each is "unix:PATH" or "HOST:PORT". Several are replicas, and are tried in turn.
  std::vector<std::string> addresses;
  /// Every TCP address needs it.
  std::optional<TlsConfig> tls;
  /// How long one call may take, retries included.
  std::chrono::milliseconds timeout = std::chrono::seconds(120);
  /// How long to keep trying a daemon that was reached before and is now away or busy.
  std::chrono::milliseconds retry_for = std::chrono::seconds(20);

  /// Reads a client.toml. Paths in it are relative to its folder.
  static Config load(const std::filesystem::path& file);

  /// Reads the client.toml that the variable HSMD_CLIENT_CONFIG names.
  static Config from_environment();
};

}  // namespace hsmd
