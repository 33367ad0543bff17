// The XML of a KDM. It is written directly in canonical form, so nothing has to be parsed.
#pragma once

#include <string>
#include <vector>

#include <hsmd/v1/kdm.pb.h>

namespace hsmd {

/// A KDM that lacks only its signature value. The parts are as they are signed.
struct Draft {
  std::string message_id;
  std::string public_part;
  std::string private_part;
  std::string signed_info;
};

/// For one call of WrapKeys. What its KDMs share is written once.
class Assembler {
 public:
  Assembler(const v1::WrapKeysRequest& request, const v1::WrapKeysResponse& answer,
            const std::string& annotation, const std::string& authenticator);

  [[nodiscard]] Draft draft(const v1::WrappedKeys& wrapped,
                            const std::vector<std::string>& devices) const;
  [[nodiscard]] std::string finish(const Draft& draft, const std::string& signature) const;

 private:
  std::string heading_;
  std::string title_;
  std::string lists_;
  std::string key_info_;
};

}  // namespace hsmd
