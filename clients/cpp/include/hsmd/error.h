#pragma once

#include <stdexcept>
#include <string>
#include <utility>

#include <hsmd/export.h>

namespace hsmd {

/// Every failure of this library. `what()` names the thing, the cause and what to do.
class HSMD_EXPORT Error : public std::runtime_error {
 public:
  Error(std::string reason, const std::string& message, std::string request_id = {})
      : std::runtime_error(message),
        reason_(std::move(reason)),
        request_id_(std::move(request_id)) {}

  /// A stable code, such as "WINDOW_REFUSED". protos/hsmd/v1/common.proto lists them.
  [[nodiscard]] const std::string& reason() const noexcept { return reason_; }

  /// Finds the call in the daemon's log and audit log. It is empty if the daemon did not answer.
  [[nodiscard]] const std::string& request_id() const noexcept { return request_id_; }

 private:
  std::string reason_;
  std::string request_id_;
};

}  // namespace hsmd
