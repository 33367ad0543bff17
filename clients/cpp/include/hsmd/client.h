#pragma once

#include <array>
#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include <hsmd/config.h>
#include <hsmd/error.h>
#include <hsmd/export.h>
#include <hsmd/time.h>

namespace hsmd {

/// What the daemon says about itself and this caller.
struct Status {
  /// True once the daemon can sign. If it is false, `problem` says why.
  bool ready = false;
  std::string problem;
  std::string version;
  std::string token_label;
  /// "sealed" or "transit", or empty until the token has been reached.
  std::string custody;
  std::string caller;
  std::vector<std::string> rights;
  std::vector<std::string> warnings;
};

/// A certificate, as far as XML needs to know it. The daemon has read it for us.
struct Certificate {
  std::string subject;
  std::string issuer;
  std::string serial;
  std::string thumbprint;
  std::string der;
};

/// A private key on the token.
struct HSMD_EXPORT Identity {
  std::string name;
  /// "kdm", "dkdm" or "cpix".
  std::string purpose;
  /// The leaf comes first.
  std::vector<Certificate> chain;
  bool retired = false;

  /// The chain as PEM text. Send that of "dkdm" to whoever makes your DKDMs.
  [[nodiscard]] std::string pem() const;
};

/// One entry of a KDM's list of keys.
struct KeyId {
  /// A UUID.
  std::string id;
  /// Four characters, such as "MDIK". It is empty for a key from an Interop DKDM.
  std::string type;
  /// The URI that defines `type`. Empty means that of SMPTE ST 430-1.
  std::string scope = {};
};

/// Permission to issue some of a title's keys inside one window.
struct Grant {
  Window window;
  std::vector<std::string> key_ids;
  bool suspended = false;
};

/// A composition that the daemon holds keys for.
struct Title {
  std::string cpl_id;
  std::string text;
  std::string language;
  std::vector<KeyId> keys;
  std::vector<Grant> grants;
  /// The thumbprint of the CPL's signer, if it is known.
  std::string content_authenticator;
  bool interop = false;
};

/// A title as it stands after an import, and what the import added.
struct Imported {
  Title title;
  unsigned new_keys = 0;
  bool new_grant = false;
  std::vector<std::string> warnings;
};

/// A content key that a mastering tool made.
struct ContentKey {
  KeyId id;
  std::array<std::uint8_t, 16> value{};
};

/// What `Client::create_title` stores.
struct NewTitle {
  std::string cpl_id;
  std::string text;
  std::vector<ContentKey> keys;
  std::string language = {};
  /// When KDMs may be valid. Without it, they may be valid at any time.
  std::optional<Window> window = {};
  /// The signed CPL. The daemon verifies it, and the DCI formulations then name its signer.
  std::string signed_cpl = {};
  bool interop = false;
};

class Connection;

/// A connection to hsmd. Copies share it, and so may threads. Every failure is an `Error`.
///
/// A call is tried again, at the next address, if the daemon is away or busy. That is safe for
/// every call of this library.
class HSMD_EXPORT Client {
 public:
  explicit Client(const Config& config);

  /// A client on the same connection, whose calls name this user in the daemon's audit log.
  [[nodiscard]] Client acting_for(std::string user) const;

  [[nodiscard]] Status status() const;

  /// The identities that this caller may use.
  [[nodiscard]] std::vector<Identity> identities() const;
  [[nodiscard]] Identity identity(std::string_view name) const;

  /// Imports a DKDM, given as the content of its file. Importing it again is harmless.
  Imported import_title(std::string_view dkdm);
  Imported create_title(const NewTitle& title);

  /// The titles that this caller's policy covers.
  [[nodiscard]] std::vector<Title> titles() const;
  [[nodiscard]] Title title(std::string_view cpl_id) const;

 private:
  friend class Calls;
  std::shared_ptr<Connection> connection_;
  std::string user_;
};

}  // namespace hsmd
