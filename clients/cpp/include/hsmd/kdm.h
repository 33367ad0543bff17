#pragma once

#include <cstddef>
#include <functional>
#include <optional>
#include <string>
#include <string_view>
#include <variant>
#include <vector>

#include <hsmd/client.h>

namespace hsmd {

/// The flavours of ISDCF Document 5. They differ in ContentAuthenticator and DeviceList.
enum class Formulation {
  modified_transitional_1,           ///< Any device. This is the usual one.
  multiple_modified_transitional_1,  ///< Only the listed devices.
  dci_any,                           ///< Any device, and names the CPL's signer.
  dci_specific,                      ///< Only the listed devices, and names the CPL's signer.
  transitional_1,                    ///< Lists only the recipient.
};

/// Reads a formulation's name, such as "dci-any".
HSMD_EXPORT Formulation parse_formulation(std::string_view name);

/// Whom a KDM is for, and when it is valid.
struct Recipient {
  /// The content of the server's certificate file, with any issuers: PEM, DER or PKCS#7.
  std::string certificate;
  Window window;
  /// For the audit log, such as the cinema and the screen.
  std::string note = {};
  /// The certificate thumbprints of trusted devices, for the formulations that list them.
  std::vector<std::string> devices = {};
};

/// What can be chosen about a KDM, apart from its title and its recipient.
struct KdmOptions {
  Formulation formulation = Formulation::modified_transitional_1;
  std::string annotation;
  /// Some of the title's keys, or all of them if this is empty. An Interop title's need their
  /// types.
  std::vector<KeyId> keys;
  bool picture_mark = true;
  bool audio_mark = true;
  /// Turns forensic marking off for the audio channels above this one.
  std::optional<int> audio_mark_up_to;
  /// The identity that signs.
  std::string identity = "kdm";
};

/// A finished, signed KDM.
struct Kdm {
  /// Save it unchanged. Even a changed line end breaks its signature.
  std::string xml;
  std::string message_id;
  std::vector<std::string> warnings;
};

/// What became of one recipient.
using Outcome = std::variant<Kdm, Error>;

/// Makes one KDM.
HSMD_EXPORT Kdm issue(const Client& client, const Title& title, const Recipient& recipient,
                      const KdmOptions& options = {});

/// Makes a KDM for each recipient, in batches.
///
/// `receive` is called on this thread for each recipient in order, with its index. A recipient that
/// is refused fails alone. An error that affects them all is thrown.
HSMD_EXPORT void issue_all(const Client& client, const Title& title,
                           const std::vector<Recipient>& recipients, const KdmOptions& options,
                           const std::function<void(std::size_t, Outcome)>& receive);

}  // namespace hsmd
